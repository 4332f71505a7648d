"""A scanner described by its distances and angles: a source that turns about y, over a fixed or turning detector."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypedDict, cast

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import Grid, real_numbers, whole_numbers
from dbt_lightning.geometry.vectors import Geometry

DEFAULT_THICKNESS_MM = 60.0
MAX_VIEWS = 100_000


class ScannerKeys(TypedDict, total=False):
    """Some of the keys of a `Scanner`, as a file's header or a user gives them."""

    name: str
    source_to_detector_mm: float
    pivot_mm: float
    gap_mm: float | None
    views: int
    first_angle_deg: float
    last_angle_deg: float
    angles_deg: list[float] | None
    detector_turn: float
    beam: Literal["cone", "parallel"]
    half_cone: bool
    detector_shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    detector_offset_mm: tuple[float, float]
    flip_rows: bool
    flip_cols: bool
    volume_shape: tuple[int, int, int] | None
    voxel_mm: tuple[float, float, float] | None
    volume_center_mm: tuple[float, float, float] | None
    vectors: dict[str, list[list[float]]] | None
    binning: int
    keep_views: list[int] | int | None


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """The keys of a geometry config. At 0 degrees the detector lies in z = 0, under the source."""

    name: str = "custom"
    source_to_detector_mm: float = 700.0
    pivot_mm: float = 0.0
    """The height of the rotation axis above the detector."""
    gap_mm: float | None = 0.0
    """From the detector to the breast support, where the volume starts. None centres the volume on the axis."""
    views: int = 21
    first_angle_deg: float = -20.0
    last_angle_deg: float = 20.0
    angles_deg: list[float] | None = None
    """Every view's angle. It replaces the three keys above."""
    detector_turn: float = 0.0
    """The share of the view angle by which the detector turns about the axis: 0 is fixed, and 1 follows the source."""
    beam: Literal["cone", "parallel"] = "cone"
    half_cone: bool = True
    """Whether the detector and the volume start at y = 0, in the source's plane. If not, they are centred on it."""
    detector_shape: tuple[int, int]
    pixel_mm: tuple[float, float]
    detector_offset_mm: tuple[float, float] = (0.0, 0.0)
    """A shift of the detector along its rows' and its columns' directions (y and x at 0 degrees)."""
    flip_rows: bool = False
    flip_cols: bool = False
    volume_shape: tuple[int, int, int] | None = None
    """None takes as many slices as the breast is thick, over the detector's field. For a detector that circles the
    volume's centre, it takes all that the detector sees."""
    voxel_mm: tuple[float, float, float] | None = None
    """None takes 1 mm slices, with voxels as wide as the pixels."""
    volume_center_mm: tuple[float, float, float] | None = None
    vectors: dict[str, list[list[float]]] | None = None
    """Per-view vectors, named as in `Geometry.from_vectors`. They replace the distances and angles."""
    binning: int = 1
    keep_views: list[int] | int | None = None
    """Indices of the views to keep, or how many to keep around the middle one."""

    @classmethod
    def listing(cls, geometry: Geometry) -> "Scanner":
        """The scanner that lists this geometry's vectors. Its pixels count as unbinned."""
        vectors = geometry.to_dict()
        del vectors["binning"]
        names = "detector_shape", "volume_shape", "voxel_mm", "volume_center_mm"
        sizes: dict[str, Any] = {name: tuple(vectors.pop(name)) for name in names}
        return cls(vectors=vectors, pixel_mm=geometry.pixel_mm, **sizes)

    def as_keys(self) -> ScannerKeys:
        return cast(ScannerKeys, dict(vars(self)))

    def view_angles_deg(self) -> np.ndarray:
        """The angles of all views, before `keep_views`."""
        if self.angles_deg is not None:
            if not len(self.angles_deg):
                raise InputError("angles_deg is empty. List one angle for each view.")
            return np.array(real_numbers("angles_deg", self.angles_deg, len(self.angles_deg)))
        if not 1 <= self.views <= MAX_VIEWS:
            raise InputError(f"views must be from 1 to {MAX_VIEWS}, not {self.views}.")
        return np.linspace(self.first_angle_deg, self.last_angle_deg, self.views)

    def build(self, thickness_mm: float | None = None) -> Geometry:
        """The geometry, binned and with the chosen views. The thickness matters only where `volume_shape` is None."""
        geometry = self.build_unreduced(thickness_mm)
        return geometry.select_views(kept_views(self.keep_views, geometry.views)).binned(self.binning)

    def build_unreduced(self, thickness_mm: float | None = None) -> Geometry:
        """The geometry with all its views, unbinned: that of the data as the scanner writes it."""
        shape = whole_numbers("detector_shape", self.detector_shape, 2)
        pixel = real_numbers("pixel_mm", self.pixel_mm, 2, positive=True)
        grid = self._grid(np.multiply(shape, pixel), thickness_mm)
        vectors = self.vectors or self._arc(shape[0] * pixel[0])
        known = {"source_mm", "ray_direction", "detector_center_mm", "row_step_mm", "col_step_mm"}
        if unknown := set(vectors) - known:
            raise InputError(f"vectors has no key '{min(unknown)}'. Its keys are {', '.join(sorted(known))}.")
        geometry = Geometry.unchecked(vectors, shape, grid)
        geometry = self._adjusted(geometry) if self.vectors else geometry
        if self.volume_shape is None and self.gap_mm is None and self.detector_turn == 1:
            geometry = geometry.with_grid(self._scanned_field(geometry))
        return geometry.checked()

    def _adjusted(self, geometry: Geometry) -> Geometry:
        """Listed vectors with the detector's offset and flips, which count as they do on an arc."""
        vectors = geometry.vectors.copy()
        shift_y, shift_x = real_numbers("detector_offset_mm", self.detector_offset_mm, 2)
        beam = vectors[:, 0] if geometry.parallel else vectors[:, 1] - vectors[:, 0]
        across = np.cross(np.cross(vectors[:, 2], vectors[:, 3]), (0, 1, 0))
        across *= -np.sign((across * np.cross(beam, (0, 1, 0))).sum(1, keepdims=True))
        vectors[:, 1] += (0, shift_y, 0) + shift_x * across / np.linalg.norm(across, axis=1, keepdims=True).clip(1e-30)
        vectors[:, 2:] *= np.where([self.flip_rows, self.flip_cols], -1, 1)[:, None]
        return replace(geometry, vectors=vectors)

    def _scanned_field(self, geometry: Geometry) -> Grid:
        """The box around the axis that reaches as far as the detector's edges do there, in any view."""
        source, center, row_step, col_step = (vector[:, None] for vector in geometry.vectors.swapaxes(0, 1))
        (rows, cols), axis, normal = geometry.detector_shape, (self.pivot_mm, 0, 0), np.cross(row_step, col_step)
        edges = center + np.concatenate([rows * row_step, -rows * row_step, cols * col_step, -cols * col_step], 1) / 2
        rays = source if geometry.parallel else edges - source
        slopes = (rays * normal).sum(-1, keepdims=True)
        if not slopes.all():  # which `checked` explains
            return geometry.grid
        z, y, x = (edges - axis + rays * ((axis - edges) * normal).sum(-1, keepdims=True) / slopes).reshape(-1, 3).T
        width, middle = 2 * np.hypot(z, x).max(), round(float(y.min() + y.max()) / 2, 6)
        middle = middle if abs(middle) > np.ptp(y) / 4 else 0.0  # only a half cone or a helix leaves y = 0
        shape = np.maximum(np.round((width, 2 * np.abs(y - middle).max(), width) / np.array(geometry.voxel_mm)), 1)
        shape[1] = 1 if rows == 1 else shape[1]
        if middle and rows > 1:  # rounding must not move a half cone's volume off the chest wall
            middle = round(float(y.min() + shape[1] * geometry.voxel_mm[1] / 2), 6)
        return Grid(shape, geometry.voxel_mm, self.volume_center_mm or (self.pivot_mm, middle, 0))

    def _grid(self, field_mm: np.ndarray, thickness_mm: float | None) -> Grid:
        voxel = real_numbers("voxel_mm", self.voxel_mm or (1.0, *self.pixel_mm), 3, positive=True)
        size = (thickness_mm or DEFAULT_THICKNESS_MM, *field_mm)
        shape = self.volume_shape or [math.ceil(s / v - 1e-6) for s, v in zip(size, voxel, strict=True)]
        depth, length, _ = Grid(shape, voxel).size_mm
        z = self.pivot_mm if self.gap_mm is None else self.gap_mm + depth / 2
        return Grid(shape, voxel, self.volume_center_mm or (z, length / 2 if self.half_cone else 0, 0))

    def _arc(self, detector_length_mm: float) -> dict[str, np.ndarray]:
        if not self.source_to_detector_mm > max(self.pivot_mm, 0):
            raise InputError(
                f"source_to_detector_mm ({self.source_to_detector_mm:g}) must be positive and larger than "
                f"pivot_mm ({self.pivot_mm:g}), the height of the rotation axis above the detector."
            )
        angles = np.radians(self.view_angles_deg())
        up, _ = _turned_axes(angles)
        normal, across = _turned_axes(angles * self.detector_turn)
        along = np.tile([0.0, 1.0, 0.0], (len(angles), 1))
        pivot = np.array([self.pivot_mm, 0, 0])
        shift_y, shift_x = real_numbers("detector_offset_mm", self.detector_offset_mm, 2)
        shift_y += detector_length_mm / 2 if self.half_cone else 0
        source = pivot + (self.source_to_detector_mm - self.pivot_mm) * up
        return {
            **({"ray_direction": -up} if self.beam == "parallel" else {"source_mm": source}),
            "detector_center_mm": pivot - self.pivot_mm * normal + shift_y * along + shift_x * across,
            "row_step_mm": along * self.pixel_mm[0] * (-1 if self.flip_rows else 1),
            "col_step_mm": across * self.pixel_mm[1] * (-1 if self.flip_cols else 1),
        }


def _turned_axes(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z and x axes, turned about y."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros_like(angles)
    return np.stack([cos, zero, sin], 1), np.stack([-sin, zero, cos], 1)


def kept_views(keep: list[int] | int | None, views: int) -> list[int]:
    """The indices that a `keep_views` value stands for."""
    if keep is None:
        return list(range(views))
    if isinstance(keep, int):
        if not 1 <= keep <= views:
            raise InputError(f"keep_views={keep} must be from 1 to the number of views, {views}.")
        return list(range((views - keep) // 2, (views - keep) // 2 + keep))
    if not keep or len(set(keep)) < len(keep) or not all(0 <= view < views for view in keep):
        raise InputError(f"keep_views must list different views from 0 to {views - 1}, not {list(keep)}.")
    return list(keep)
