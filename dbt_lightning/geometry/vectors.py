"""The geometry of one acquisition, as per-view vectors."""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.grid import MAX_ELEMENTS, Grid, Numbers, whole_numbers

_SUBSAMPLED_PIXELS = 33  # rays tried along each side of the detector when looking for one that meets the volume


def _per_view(name: str, values: object) -> np.ndarray:
    try:
        array = np.array(values.tolist() if hasattr(values, "tolist") else values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers of shape (views, 3), in (z, y, x) order.") from None
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise InputError(f"{name} must have shape (views, 3), in (z, y, x) order, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Every vector must be finite.")
    return array


def _tracked(given: list[ArrayLike | None], arrays: list[np.ndarray]) -> Tensor | None:
    if not any(isinstance(each, Tensor) and each.requires_grad for each in given):
        return None
    pairs = zip(given, arrays, strict=True)
    return torch.stack([g.cpu().double() if isinstance(g, Tensor) else torch.from_numpy(a) for g, a in pairs], 1)


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """Source, detector and volume for every view. Build one with `from_vectors` or with a `Scanner`.

    A geometry is an immutable value: it can be compared, hashed and pickled.
    """

    vectors: np.ndarray
    """(views, 4, 3): the source (or the rays' direction), the detector's centre, its row step and its column step."""
    detector_shape: tuple[int, int]
    grid: Grid
    parallel: bool = False
    binning: int = 1
    """How many of the scanner's own pixels span one of these."""
    tracked: Tensor | None = None
    """`vectors` as a float64 tensor, if any of them was given as a tensor that requires a gradient."""

    def __post_init__(self) -> None:
        self.vectors.flags.writeable = False
        if self.tracked is not None and not np.array_equal(self.tracked.detach().numpy(), self.vectors):
            object.__setattr__(self, "tracked", None)
            warnings.warn(
                "A geometry was given new vectors as an array, so no gradient reaches the old ones.", stacklevel=3
            )

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"tracked": None}  # a copy is a plain value

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()  # a copied array is writeable again

    @classmethod
    def from_vectors(
        cls,
        source_mm: ArrayLike | None = None,
        detector_center_mm: ArrayLike | None = None,
        row_step_mm: ArrayLike | None = None,
        col_step_mm: ArrayLike | None = None,
        detector_shape: Numbers | None = None,
        volume_shape: Numbers | None = None,
        voxel_mm: Numbers | None = None,
        volume_center_mm: Numbers = (0.0, 0.0, 0.0),
        *,
        ray_direction: ArrayLike | None = None,
        binning: int = 1,
    ) -> "Geometry":
        """Each vector is (views, 3) in (z, y, x) order. For a parallel beam, give `ray_direction` for `source_mm`.

        A `Projector` passes gradients on to those that are tensors and require them.
        """
        named = {
            "source_mm": source_mm,
            "ray_direction": ray_direction,
            "detector_center_mm": detector_center_mm,
            "row_step_mm": row_step_mm,
            "col_step_mm": col_step_mm,
        }
        return cls.unchecked(named, detector_shape, Grid(volume_shape, voxel_mm, volume_center_mm), binning).checked()

    @classmethod
    def unchecked(
        cls, vectors: Mapping[str, ArrayLike | None], detector_shape: Numbers | None, grid: Grid, binning: int = 1
    ) -> "Geometry":
        """From vectors that are named as in `from_vectors`, on a grid that may not yet be the right one."""
        parallel = vectors.get("source_mm") is None
        if parallel == (vectors.get("ray_direction") is None):
            raise InputError("Give either source_mm, or ray_direction for a parallel beam.")
        names = "ray_direction" if parallel else "source_mm", "detector_center_mm", "row_step_mm", "col_step_mm"
        arrays = {name: _per_view(name, vectors.get(name)) for name in names}
        if len({len(array) for array in arrays.values()}) > 1:
            counts = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
            raise InputError(f"Every vector needs one row for each view, but {counts}.")
        tracked = _tracked([vectors[name] for name in names], list(arrays.values()))
        shape = whole_numbers("detector_shape", detector_shape, 2)
        return cls(np.stack(list(arrays.values()), axis=1), shape, grid, parallel, binning, tracked)

    def to_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, which `from_vectors(**...)` turns back into this geometry."""
        return {
            "ray_direction" if self.parallel else "source_mm": self.source_mm.tolist(),
            "detector_center_mm": self.detector_center_mm.tolist(),
            "row_step_mm": self.row_step_mm.tolist(),
            "col_step_mm": self.col_step_mm.tolist(),
            "detector_shape": list(self.detector_shape),
            "volume_shape": list(self.volume_shape),
            "voxel_mm": list(self.voxel_mm),
            "volume_center_mm": list(self.volume_center_mm),
            "binning": self.binning,
        }

    @property
    def source_mm(self) -> np.ndarray:
        """(views, 3). For a parallel beam this holds the rays' direction."""
        return self.vectors[:, 0]

    @property
    def detector_center_mm(self) -> np.ndarray:
        return self.vectors[:, 1]

    @property
    def row_step_mm(self) -> np.ndarray:
        return self.vectors[:, 2]

    @property
    def col_step_mm(self) -> np.ndarray:
        return self.vectors[:, 3]

    @property
    def views(self) -> int:
        return len(self.vectors)

    @property
    def projection_shape(self) -> tuple[int, int, int]:
        return (self.views, *self.detector_shape)

    @property
    def pixel_mm(self) -> tuple[float, float]:
        return float(np.linalg.norm(self.row_step_mm[0])), float(np.linalg.norm(self.col_step_mm[0]))

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        return self.grid.shape

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        return self.grid.voxel_mm

    @property
    def volume_center_mm(self) -> tuple[float, float, float]:
        return self.grid.center_mm

    @property
    def is_2d(self) -> bool:
        """One voxel in y and one detector row. Positions and extents in y are then ignored."""
        return self.volume_shape[1] == 1 and self.detector_shape[0] == 1

    @property
    def angles_deg(self) -> np.ndarray:
        """Each view's angle about y: around the axis if the sources lie on an arc, else around the volume's centre."""
        z, x = (-self.source_mm[:, ::2] if self.parallel else self.source_mm[:, ::2] - self.volume_center_mm[::2]).T
        if not self.parallel:
            design = np.stack([2 * z, 2 * x, np.ones_like(z)], axis=1)
            (axis_z, axis_x, _), _, rank, _ = np.linalg.lstsq(design, z**2 + x**2, rcond=1e-9)
            radii = np.hypot(z - axis_z, x - axis_x)
            if rank == 3 and np.ptp(radii) < 1e-3 * radii.mean() and np.hypot(axis_z, axis_x) < radii.mean() / 2:
                z, x = z - axis_z, x - axis_x
        return np.degrees(np.arctan2(x, z))

    @property
    def arc_deg(self) -> float:
        """The narrowest arc that holds every view."""
        angles = np.sort(self.angles_deg % 360)
        return float(360 - np.diff(angles, append=angles[0] + 360).max())

    @property
    def is_ct(self) -> bool:
        """Whether the views go about half way round or more, so that this is CT and not tomosynthesis."""
        return self.arc_deg > 150

    def rays(self, rows: ArrayLike, cols: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Origins and directions (views, rows, cols, 3) of the rays to the pixels at these fractional indices.

        A cone beam's ray starts at the source and reaches its pixel at 1 times its direction.
        """
        source, center, row_step, col_step = (v[:, None, None] for v in self.vectors_in_use().swapaxes(0, 1))
        down = (np.asarray(rows, dtype=float) - (self.detector_shape[0] - 1) / 2)[:, None, None]
        across = (np.asarray(cols, dtype=float) - (self.detector_shape[1] - 1) / 2)[:, None]
        pixels = center + down * row_step + across * col_step
        source = np.broadcast_to(source, pixels.shape)
        return (pixels, source) if self.parallel else (source, pixels - source)

    def pixel_of(self, points_mm: ArrayLike) -> np.ndarray:
        """Where points (n, 3) land in each view, as fractional (row, col) indices: (views, n, 2)."""
        source, center, row_step, col_step = (v[:, None] for v in self.vectors_in_use().swapaxes(0, 1))
        points = np.array(points_mm, dtype=float)
        if self.is_2d:
            points[:, 1] = self.volume_center_mm[1]
        direction = source if self.parallel else points - source
        basis = np.stack(np.broadcast_arrays(row_step, col_step, direction), axis=-1)
        steps = np.linalg.solve(basis, (points - center)[..., None])[..., :2, 0]
        return steps + (np.array(self.detector_shape) - 1) / 2

    def vectors_in_use(self) -> np.ndarray:
        """`vectors`, flattened into the volume's plane if the problem is 2D."""
        if not self.is_2d:
            return self.vectors
        vectors = self.vectors.copy()
        vectors[:, :2, 1] = self.volume_center_mm[1]
        if self.parallel:
            vectors[:, 0, 1] = 0
        vectors[:, 2] = (0, self.voxel_mm[1], 0)
        vectors[:, 3, 1] = 0
        return vectors

    def select_views(self, views: slice | Sequence[int] | np.ndarray) -> "Geometry":
        index = np.arange(self.views)[views if isinstance(views, slice) else np.asarray(views)]
        return replace(self, vectors=self.vectors[index], tracked=None if self.tracked is None else self.tracked[index])

    def mapped(self, change: Callable[[Any, Callable[[np.ndarray], Any]], Any], **fields: Any) -> "Geometry":
        """With the vectors `change(vectors, constant)`, which keep any gradient.

        `change` gets a copy, as an array or a tensor, and `constant` turns an array into that type.
        """
        if self.tracked is None:
            return replace(self, vectors=change(self.vectors.copy(), np.asarray), **fields)
        tracked = change(self.tracked.clone(), lambda array: torch.tensor(array, dtype=torch.float64))
        return replace(self, vectors=tracked.detach().numpy().copy(), tracked=tracked, **fields)

    def _with_detector(
        self, shape: tuple[int, int], down: float | np.ndarray, across: float, scales: Sequence[float] = (1, 1)
    ) -> "Geometry":
        """Its centre is moved by so many rows and columns, and then its two steps are scaled."""

        def change(vectors: Any, constant: Any) -> Any:
            vectors[:, 1] += constant(down) * vectors[:, 2] + across * vectors[:, 3]
            return vectors * constant(np.array([1, 1, *scales])[:, None])

        return self.mapped(change, detector_shape=shape)

    def turned(self, angle_deg: float) -> "Geometry":
        """Every view moved on by this angle, about the line along y through the volume's centre."""
        center = np.outer([not self.parallel, 1, 0, 0], self.volume_center_mm)
        cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
        turn = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]])
        return self.mapped(lambda vectors, constant: (vectors - constant(center)) @ constant(turn) + constant(center))

    def select_rows(self, start: int, stop: int) -> "Geometry":
        """Detector rows `start` to `stop`, over the same volume."""
        rows, cols = self.detector_shape
        return self._with_detector((stop - start, cols), (start + stop - rows) / 2, 0)

    def select_cols(self, start: int, stop: int) -> "Geometry":
        """Detector columns `start` to `stop`, which may lie beyond its edges."""
        rows, cols = self.detector_shape
        return self._with_detector((rows, stop - start), 0, (start + stop - cols) / 2)

    def shadow(self, margin_mm: float) -> tuple[slice, slice]:
        """The detector's rows and columns that lie within a margin of the volume's shadow in any view."""
        pixels, shape = self.pixel_of(self.grid.corners_mm).reshape(-1, 2), np.array(self.detector_shape)
        margin = np.divide(margin_mm, self.pixel_mm)
        top, left = np.floor(pixels.min(0) - margin).clip(0, shape - 1).astype(int).tolist()
        bottom, right = np.ceil(pixels.max(0) + margin + 1).clip((top + 1, left + 1), shape).astype(int).tolist()
        return slice(top, bottom), slice(left, right)

    def cropped_to_shadow(self, margin_mm: float) -> "Geometry":
        rows, cols = self.shadow(margin_mm)
        return self.select_rows(rows.start, rows.stop).select_cols(cols.start, cols.stop)

    def with_grid(self, grid: Grid) -> "Geometry":
        return replace(self, grid=grid)

    def with_voxels(self, voxel_mm: Sequence[float]) -> "Geometry":
        """The same field in other voxels. It still starts at the chest wall and, for DBT, at the support."""
        dz, dy, dx = voxel_mm
        sizes = (dz, self.voxel_mm[1] if self.is_2d else dy, dx)
        return self.with_grid(self.grid.with_voxels(sizes, anchored=(not self.is_ct, True, False)))

    def with_binned_detector(self, factor: int, row_factor: float | None = None) -> "Geometry":
        """Pixels `factor` times as wide, and as long unless `row_factor` says otherwise. Counts are rounded up.

        Columns stay centred, and rows keep their low edge in y.
        """
        rows, cols = self.detector_shape
        row_factor = 1 if self.is_2d else row_factor or factor
        shape = math.ceil(rows / row_factor - 1e-9), math.ceil(cols / factor)
        down = np.where(self.row_step_mm[:, 1:2] < 0, -1, 1) * (shape[0] * row_factor - rows) / 2
        return replace(self._with_detector(shape, down, 0, (row_factor, factor)), binning=self.binning * factor)

    def binned(self, factor: int) -> "Geometry":
        """Pixels and voxels `factor` times as wide. Slices thicken only if they would be thinner than that."""
        if factor < 1 or factor != int(factor):
            raise InputError(f"binning must be a whole number of at least 1, not {factor}.")
        if factor == 1:
            return self
        dz, dy, dx = self.voxel_mm
        return self.with_voxels((max(dz, dx * factor), dy * factor, dx * factor)).with_binned_detector(factor)

    def checked(self) -> "Geometry":
        """This geometry, if a scanner could have it."""
        for what, count in (("volume", self.grid.voxels), ("scan", math.prod(self.projection_shape))):
            if count > MAX_ELEMENTS:
                raise InputError(
                    f"The {what} would hold {count:.3g} values, and the limit is {MAX_ELEMENTS:.3g}. "
                    "Check the shapes, or use binning."
                )
        source, center, row_step, col_step = self.vectors_in_use().swapaxes(0, 1)
        normal = np.cross(row_step, col_step)
        area = np.linalg.norm(normal, axis=1)
        _refuse_views(
            area <= 1e-9 * np.linalg.norm(row_step, axis=1) * np.linalg.norm(col_step, axis=1),
            "the detector's row and column steps are zero or parallel. They must span a plane.",
        )
        beam = source if self.parallel else center - source
        _refuse_views(
            np.abs((normal * beam).sum(1)) <= 1e-9 * area * np.linalg.norm(beam, axis=1),
            "the rays run along the detector's plane. Move the source off that plane.",
        )
        if not self.parallel:
            _refuse_views(
                ((source >= self.grid.low_mm) & (source <= self.grid.high_mm)).all(1),
                f"the source is inside the volume ({self._extent()}). Check the distances and the voxel size, in mm.",
            )
        if not self._sees_volume():
            raise InputError(
                f"No ray meets the volume ({self._extent()}). Check its centre and the detector's position: "
                "the order is (z, y, x), and a half cone covers only y > 0."
            )
        return self

    def _extent(self) -> str:
        spans = zip("zyx", self.grid.low_mm, self.grid.high_mm, strict=True)
        return ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in spans) + " mm"

    def _sees_volume(self) -> bool:
        """Whether a sampled ray crosses the volume or, for a volume between samples, its centre is in view."""
        for first in range(0, self.views, 16):
            part = self.select_views(slice(first, first + 16))
            samples = (np.linspace(0, n - 1, min(n, _SUBSAMPLED_PIXELS)) for n in self.detector_shape)
            origin, direction = part.rays(*samples)
            direction = np.where(direction == 0, 1e-300, direction)
            with np.errstate(over="ignore"):
                faces = np.stack([(self.grid.low_mm - origin) / direction, (self.grid.high_mm - origin) / direction])
            enter, leave = faces.min(0).max(-1), faces.max(0).min(-1)
            if (leave > (enter if self.parallel else np.maximum(enter, 0))).any():
                return True
            if not self.parallel:
                source, center, row_step, col_step = part.vectors_in_use().swapaxes(0, 1)
                normal = np.cross(row_step, col_step)
                ahead = ((self.volume_center_mm - source) * normal).sum(1) * ((center - source) * normal).sum(1) > 0
                part = part.select_views(np.flatnonzero(ahead))
            pixel = part.pixel_of([self.volume_center_mm])
            if ((pixel > -0.5) & (pixel < np.array(self.detector_shape) - 0.5)).all(-1).any():
                return True
        return False

    @cached_property
    def _key(self) -> tuple[Hashable, ...]:
        return (self.vectors + 0.0).tobytes(), self.detector_shape, self.grid, self.parallel, self.binning

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __str__(self) -> str:
        def sizes(values: Sequence[float]) -> str:
            return " x ".join(f"{v:.4g}" for v in values)

        return (
            f"{self.views} views over {self.arc_deg:.0f} degrees, {sizes(self.detector_shape)} pixels of "
            f"{sizes(self.pixel_mm)} mm, {sizes(self.volume_shape)} voxels of {sizes(self.voxel_mm)} mm"
        )

    def __repr__(self) -> str:
        return f"Geometry({self})"


def _refuse_views(bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise InputError(f"In view {int(bad.argmax())}, {problem}")
