"""One acquisition, as a value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._devices import Device
from dbt_lightning.dense_object import DenseObject
from dbt_lightning.detector import Detector
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Figure, Paddle
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.geometry.drawing import png
from dbt_lightning.geometry.grid import resample, resample_axis
from dbt_lightning.lesion import Lesion
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan_drawing import draw_scan
from dbt_lightning.xray import XRay

_ROOM_SHARE = 0.25  # about the chance that tissue fills the room above an estimated paddle
WHOLE_VOXEL_MM = 1.2
"""About how wide the pixels and voxels of a band's `whole` are. A model resamples it as it needs."""


@dataclass(frozen=True, eq=False)
class Scan:
    """Projections with all that is known about them. Leading dimensions make a batch that shares one geometry."""

    projections: Tensor
    """(..., view, row, col) line integrals."""
    geometry: Geometry
    blank_counts: Tensor | float | None = None
    """Photons that reach a pixel of this geometry through air. A tensor broadcasts against `projections`."""
    thickness_mm: Tensor | float | None = None
    """The breast's thickness above the volume's lowest face. A tensor has the batch's shape."""
    label: Tensor | None = None
    """(..., z, y, x): the true attenuation in 1/mm."""
    detector: Detector = Detector()
    lesions: tuple[Lesion, ...] = ()
    xray: XRay | None = None
    """The beam that made it, or None if that is unknown."""
    corrected: bool = False
    """Whether a real beam's scatter and hardening have been taken out of the projections."""
    valid: Tensor | None = None
    """Booleans in the shape of `projections`: False where a pixel measures nothing, as in the collimator's shadow. The
    line integrals there are finite and mean nothing. None if all pixels are valid."""
    positioning: Positioning | None = None
    """The breast's side and view, where a DICOM header gave them."""
    whole: "Scan | None" = None
    """For a band: the whole field, in coarse pixels, for a model that must see all of the breast."""
    warnings: tuple[str, ...] = ()
    """What reading and correcting it found doubtful. The page of its result shows them."""
    dense_objects: tuple[DenseObject, ...] = ()
    """The metal that was taken out of the projections, which is put back into any model's result."""
    air_kerma_mgy: float | None = None
    """The whole scan's air kerma at the top of the breast, where a header gave it."""
    paddle: Paddle = Paddle()
    """How the breast's top falls away from `thickness_mm`, and how sure its height is."""
    exposure: tuple[Figure, ...] = ()
    """The thickness, the blank level and the other figures that reading settled, each with its source."""

    def __post_init__(self) -> None:
        if self.projections.shape[-3:] != self.geometry.projection_shape:
            raise InputError(
                f"The projections have shape {tuple(self.projections.shape)}, but the geometry has "
                f"(view, row, col) = {self.geometry.projection_shape}."
            )
        if self.label is not None and self.label.shape[-3:] != self.geometry.volume_shape:
            raise InputError(
                f"The label has shape {tuple(self.label.shape)}, but the geometry has "
                f"(z, y, x) = {self.geometry.volume_shape}."
            )
        if self.valid is not None and (self.valid.dtype != torch.bool or self.valid.shape != self.projections.shape):
            raise InputError(
                f"valid must hold booleans in the projections' shape, {tuple(self.projections.shape)}, not "
                f"{self.valid.dtype} in {tuple(self.valid.shape)}."
            )
        if isinstance(self.thickness_mm, int | float) and not 0 < self.thickness_mm < math.inf:
            raise InputError(f"thickness_mm must be a positive number, not {self.thickness_mm}.")

    def thickness_mask(self) -> Tensor:
        """The share of each voxel that may hold tissue. It broadcasts against the volume: for a flat paddle it is
        (..., z, 1, 1). It is all ones if the thickness is unknown."""
        mask = self.under_paddle()
        return mask.lerp(self.under_paddle(self.paddle.room_mm), _ROOM_SHARE) if self.paddle.room_mm else mask

    def under_paddle(self, raised_mm: float = 0.0) -> Tensor:
        """The share of each voxel that lies under the paddle, were that so much higher."""
        grid = self.geometry.grid
        slices = torch.arange(grid.shape[0]).to(self.projections).view(-1, 1, 1)
        if self.thickness_mm is None:
            return torch.ones_like(slices)
        top = torch.as_tensor(self.thickness_mm).to(self.projections)[..., None, None, None] + raised_mm
        if not self.paddle.is_flat:
            top = top - torch.from_numpy(self.paddle.drop_mm(grid.axis_mm(1)[:, None], grid.axis_mm(2))).to(top)
        return (top / grid.voxel_mm[0] - slices).clamp(0, 1)

    def to(self, device: Device | torch.dtype, **options: Any) -> "Scan":
        tensors: dict[str, Any] = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        moved = {name: value.to(device, **options) for name, value in tensors.items() if name != "valid"}
        valid = None if self.valid is None else self.valid.to(moved["projections"].device)
        return replace(self, **moved, valid=valid, whole=self.whole and self.whole.to(device, **options))

    def select_views(self, views: Sequence[int]) -> "Scan":
        index = list(views)
        return replace(
            self,
            projections=self.projections[..., index, :, :],
            geometry=self.geometry.select_views(index),
            whole=self.whole and self.whole.select_views(index),
            valid=None if self.valid is None else self.valid[..., index, :, :],
            blank_counts=self.blank_counts[..., index, :, :] if self._blank_varies(-3) else self.blank_counts,  # type: ignore[index]
        )

    def select_rows(self, start: int, stop: int) -> "Scan":
        return replace(
            self,
            projections=self.projections[..., start:stop, :],
            geometry=self.geometry.select_rows(start, stop),
            valid=None if self.valid is None else self.valid[..., start:stop, :],
            blank_counts=self.blank_counts[..., start:stop, :] if self._blank_varies(-2) else self.blank_counts,  # type: ignore[index]
        )

    def select_band(self, band: Band) -> "Scan":
        label = None if self.label is None else self.label[..., band.voxels, :]
        return replace(self.select_rows(band.rows.start, band.rows.stop), geometry=band.geometry, label=label)

    def unbind(self) -> list["Scan"]:
        """The scans along the first dimension of a batch."""

        def item(values: Any, trailing: int, index: int) -> Any:
            batched = isinstance(values, Tensor) and values.ndim - trailing == self.projections.ndim - 3
            return values[index % len(values)] if batched else values

        trailing = {"projections": 3, "blank_counts": 3, "label": 3, "valid": 3, "thickness_mm": 0}
        count = len(self.projections)
        wholes = self.whole.unbind() if self.whole and self.whole.projections.ndim > 3 else [self.whole] * count
        fields = ({name: item(getattr(self, name), dims, n) for name, dims in trailing.items()} for n in range(count))
        return [replace(self, **each, whole=whole) for each, whole in zip(fields, wholes, strict=True)]

    def singles(self) -> list["Scan"]:
        """The single scans in a batch of any shape."""
        return [self] if self.projections.ndim == 3 else [scan for part in self.unbind() for scan in part.singles()]

    def on_grid_of(self, geometry: Geometry) -> "Scan":
        """The same data, to be reconstructed on another geometry's voxels."""
        label = None if self.label is None else resample(self.label, self.geometry.grid, geometry.grid)
        return replace(self, geometry=self.geometry.with_grid(geometry.grid), label=label)

    def with_binned_detector(self, factor: int, row_factor: float | None = None) -> "Scan":
        """The mean line integral of each group of pixels, as `Geometry.with_binned_detector` lays them out.

        Only valid pixels count, and a group is valid if most of it is.
        """
        widths = (1 if self.geometry.is_2d else row_factor or factor, factor)
        if widths == (1, 1):
            return self
        old, new = self.geometry, self.geometry.with_binned_detector(factor, row_factor)
        middle = old.pixel_of(new.detector_center_mm[:1])[0, 0]

        def binned(values: Tensor) -> Tensor:
            for dim in (-2, -1):
                if values.ndim >= -dim and values.shape[dim] > 1:
                    count = new.detector_shape[dim]
                    positions = middle[dim] + (np.arange(count) - (count - 1) / 2) * widths[dim]
                    values = resample_axis(values, dim, positions, widths[dim])
            return values

        blank = binned(self.blank_counts) if isinstance(self.blank_counts, Tensor) else self.blank_counts
        blank = None if blank is None else blank * math.prod(widths)
        if self.valid is None:
            return replace(self, projections=binned(self.projections), geometry=new, blank_counts=blank)
        views = list(zip(self.projections.unbind(-3), self.valid.unbind(-3), strict=True))
        share = torch.stack([binned(valid.to(view)) for view, valid in views], -3)
        means = torch.stack([binned(view.where(valid, 0)) for view, valid in views], -3) / share.clamp(min=1e-6)
        return replace(self, projections=means, geometry=new, blank_counts=blank, valid=share > 0.5)

    def binned(self, factor: int) -> "Scan":
        """The scan on `geometry.binned(factor)`."""
        return self.on_grid_of(self.geometry.binned(factor)).with_binned_detector(factor)

    def coarse_whole(self) -> "Scan":
        """What a band of this scan keeps as its `whole`."""
        return replace(self, label=None, lesions=()).binned(whole_binning(self.geometry))

    def _repr_png_(self) -> bytes | None:
        return png(draw_scan(self)) if self.projections.ndim == 3 else None

    def _blank_varies(self, dim: int) -> bool:
        blank = self.blank_counts
        return isinstance(blank, Tensor) and blank.ndim >= -dim and blank.shape[dim] > 1


def whole_binning(geometry: Geometry, narrowing: float = 1.0) -> int:
    """`narrowing` asks for voxels so many times finer than usual."""
    return max(round(WHOLE_VOXEL_MM / narrowing / geometry.voxel_mm[2]), 1)
