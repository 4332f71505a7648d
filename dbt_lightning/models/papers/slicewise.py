"""Networks that clean up a classical reconstruction, a few slices at a time."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.classical.fbp import FBP
from dbt_lightning.models.execution import TILE_VALUES, Learned
from dbt_lightning.models.progress import counted, reported_to
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

MAX_SLICES = 9


class SliceWise(Learned):
    """`network` maps `slices` neighbouring slices, as channels, to as many. Slices are stacked along `axis`."""

    network: nn.Module
    axis = -2
    halo: int | None = None
    """How far an output depends on its inputs within a slice. None means on all of it."""
    align = 1
    width = 64
    """The most channels that are alive at once."""
    fits_the_data, trains_on_patches = False, True
    volumes_held, scans_held = 4.0, 2.0

    def __init__(self, slices: int, scale_per_mm: float, bf16: bool, normalise: bool | None = None) -> None:
        super().__init__(scale_per_mm, bf16, recompute=None)
        require_positive(scale_per_mm=scale_per_mm)
        if not 1 <= slices <= MAX_SLICES:
            raise InputError(f"model.slices must be from 1 to {MAX_SLICES}, not {slices}.")
        self.slices = slices
        self.moments: Tensor | None
        self.register_buffer("moments", torch.zeros(2) if normalise else None)

    def before_training(self, inputs: Iterable[Tensor]) -> None:
        """With `normalise`, the first batches give the mean and the standard deviation that inputs are scaled by."""
        if self.moments is not None and not self.moments.any() and (batches := [x.flatten() for x in inputs]):
            deviation, mean = torch.std_mean(torch.cat(batches))
            self.moments.copy_(torch.stack([mean, deviation]))

    def check(self, geometry: Geometry) -> None:
        FBP().check(geometry)

    def needs_air(self, geometry: Geometry) -> bool:
        return True

    def prepare(self, scan: Scan, projector: Projector) -> Tensor:
        """The classical reconstruction that the network starts from."""
        return FBP()(scan, projector)

    def target(self, label: Tensor, start: Tensor, geometry: Geometry) -> Tensor:
        """What it should learn to make of the classical reconstruction `start`."""
        return label

    def training_volumes(self, scan: Scan, projector: Projector) -> tuple[Tensor, Tensor]:
        """The input and the target that training cuts its patches from."""
        assert scan.label is not None
        start = self.prepare(scan, projector)
        return start, self.target(scan.label, start, scan.geometry)

    def noisy_target(self, held_out: Scan, projector: Projector, start: Tensor) -> Tensor:
        """What stands in for the label where there is none: the classical reconstruction of other data."""
        return self.prepare(held_out, projector)

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        with reported_to(None):
            volume = self.prepare(scan, projector)
        return self.refine(volume).mul_(scan.thickness_mask() > 0)

    def on_patches(self, patches: Tensor) -> Tensor:
        """(batch, slices, height, width) to the same, in 1/mm."""
        is_fitted = self.moments is not None and bool(self.moments[1] > 0)
        mean, scale = self.moments.tolist() if is_fitted else (0.0, self.scale_per_mm)  # type: ignore[union-attr]
        scaled = (patches - mean) / scale
        change = self.run(self.network, [scaled], halo=self.halo, width=self.width, recompute=False, align=self.align)
        return patches + change * scale

    def refine(self, volume: Tensor) -> Tensor:
        """Slide a window of `slices` along the stack and average each slice's results. Border slices are repeated.

        This is equation 5 of Fu et al. (2020). Only the result and a few windows are in memory at once.
        """
        if volume.ndim > 3:
            return torch.stack([self.refine(item) for item in volume]) if len(volume) else volume.clone()
        stack, result = volume.movedim(self.axis, 0), torch.zeros_like(volume)
        count, starts = len(stack), torch.arange(1 - self.slices, len(stack), device=volume.device)
        group = max(TILE_VALUES // (self.width * stack[0].numel()), 1)
        for step in counted(math.ceil(len(starts) / group)):
            index = starts[step * group : (step + 1) * group, None] + torch.arange(self.slices, device=volume.device)
            real = (index >= 0) & (index < count)
            cleaned = self.on_patches(stack[index.clamp(0, count - 1)])
            result.movedim(self.axis, 0).index_add_(0, index[real], cleaned[real], alpha=1 / self.slices)
        return result

    def adapted(self, weights: dict[str, Tensor], settings: Mapping[str, object]) -> dict[str, Tensor]:
        return self.widened(weights) if settings.get("slices") == 1 else weights

    def widened(self, single: dict[str, Tensor]) -> dict[str, Tensor]:
        """A single-slice network's weights for this one, repeated along the slices as Fu et al. do.

        Input weights are also divided by the number of slices, so that equal slices give the single-slice result.
        """
        own, first = self.state_dict(), next(iter(self.state_dict()))
        result = dict(single)
        for name, value in single.items():
            if name in own and value.shape != own[name].shape and value.numel() * self.slices == own[name].numel():
                result[name] = value.expand_as(own[name]) / (self.slices if name == first else 1)
        return result


def tissue_mask(volume: Tensor, geometry: Geometry) -> Tensor:
    """The breast in a CT reconstruction (z, y, x), as Fu et al. find it.

    Within the circular field of view, the threshold is the emptiest bin between the histogram's air and tissue peaks.
    The mask is then dilated by a disc of radius 2 in each slice.
    """
    grid = geometry.grid
    z, x = (grid.axis_mm(axis) - grid.center_mm[axis] for axis in (0, 2))
    in_view = (np.hypot(z[:, None], x) <= min(grid.size_mm[::2]) / 2)[:, None]
    values = volume.detach().cpu().numpy()
    some = values[:, :: max(values.shape[1] // 32, 1)]
    sample = some[np.broadcast_to(in_view, some.shape)]
    top = np.quantile(sample, 0.999)
    if not top > 0:
        return torch.zeros_like(volume, dtype=torch.bool)
    counts, edges = np.histogram(sample, bins=64, range=(0, top))
    tissue_peak = 24 + counts[24:].argmax()
    valley = counts[:tissue_peak].argmin()
    offsets = np.arange(-2, 3)
    disc = (np.hypot(offsets[:, None], offsets) <= 2)[:, None]
    mask = ndimage.binary_dilation((values > edges[valley : valley + 2].mean()) & in_view, disc) & in_view
    return torch.from_numpy(mask).to(volume.device)


class MaskedSliceWise(SliceWise):
    """On an orbit, the background of the input is removed before the network, and stays so after it."""

    def needs_air(self, geometry: Geometry) -> bool:
        return not geometry.is_ct

    def prepare(self, scan: Scan, projector: Projector) -> Tensor:
        volume = super().prepare(scan, projector)
        if not projector.geometry.is_ct or not volume.numel():
            return volume
        items = volume.reshape(-1, *volume.shape[-3:])
        return volume * torch.stack([tissue_mask(item, projector.geometry) for item in items]).view(volume.shape)

    def target(self, label: Tensor, start: Tensor, geometry: Geometry) -> Tensor:
        return label * (start != 0) if geometry.is_ct else label

    def noisy_target(self, held_out: Scan, projector: Projector, start: Tensor) -> Tensor:
        """The mask is the input's, since so few data would give a poor one."""
        return self.target(super().prepare(held_out, projector), start, held_out.geometry)

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        if not projector.geometry.is_ct:
            return super().forward(scan, projector)
        volume = self.prepare(scan, projector)
        return self.refine(volume).mul_(volume != 0)
