"""A detector in cells a few mm wide. Scatter is so smooth that it is worked out on those."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.grid import resample_axis

_CELL_MM, _CT_CELL_MM = 4.5, 12.0


@dataclass(frozen=True)
class Cells:
    geometry: Geometry
    """Its pixels are the cells."""

    @classmethod
    def over(cls, geometry: Geometry) -> "Cells":
        factor = round((_CT_CELL_MM if geometry.is_ct else _CELL_MM) / geometry.pixel_mm[1])
        return cls(geometry.with_binned_detector(max(factor, 1)))

    def mean(self, values: Tensor, geometry: Geometry) -> Tensor:
        """From (..., row, col) on the pixels of `geometry` to the cells."""
        return moved(values, geometry, self.geometry)

    def spread(self, values: Tensor, geometry: Geometry) -> Tensor:
        """From the cells to the pixels of `geometry`, which may be only some rows of the detector."""
        return moved(values, self.geometry, geometry)

    @cached_property
    def secants(self) -> Tensor:
        """(view, row, col): a ray's length for each mm that it descends."""
        rows, cols = self.geometry.detector_shape
        directions = self.geometry.rays(np.arange(rows), np.arange(cols))[1]
        cosines = np.abs(directions[..., 0]) / np.linalg.norm(directions, axis=-1)
        return torch.from_numpy(1 / np.maximum(cosines, 0.2)).float()

    @cached_property
    def slants(self) -> tuple[Tensor, Tensor]:
        """(view, row) and (view, col): the tangents of the rays' angles to the detector's normal, along its sides."""
        source, center, row_step, col_step = self.geometry.vectors_in_use().swapaxes(0, 1)
        ray, normal = source if self.geometry.parallel else center - source, np.cross(row_step, col_step)
        height = np.abs((ray * normal).sum(1)) / np.linalg.norm(normal, axis=1)
        tangents = []
        for step, count in zip((row_step, col_step), self.geometry.detector_shape, strict=True):
            pitch = np.linalg.norm(step, axis=1)
            along = np.outer(pitch, np.arange(count) - (count - 1) / 2) * (not self.geometry.parallel)
            along += ((ray * step).sum(1) / pitch)[:, None]
            tangents.append(torch.from_numpy(along / height[:, None]).float())
        return tangents[0], tangents[1]

    @property
    def gap_mm(self) -> float:
        """To the detector from the support or, in CT, from the axis."""
        geometry = self.geometry
        _, center, row_step, col_step = geometry.vectors_in_use()[np.abs(geometry.angles_deg).argmin()]
        point = np.array(geometry.volume_center_mm)
        point[0] = point[0] if geometry.is_ct else geometry.grid.low_mm[0]
        normal = np.cross(row_step, col_step)
        return float(abs((point - center) @ normal) / np.linalg.norm(normal))


def moved(values: Tensor, old: Geometry, new: Geometry) -> Tensor:
    """From (..., row, col) on one detector's pixels to the wider or narrower ones of the same detector."""
    middle = old.select_views([0]).pixel_of(new.detector_center_mm[:1])[0, 0]
    for dim in (-1, -2) if new.pixel_mm[1] < old.pixel_mm[1] else (-2, -1):  # columns while the array is small
        if values.shape[dim] > 1:
            count, ratio = new.detector_shape[dim], new.pixel_mm[dim] / old.pixel_mm[dim]
            positions = middle[dim] + (np.arange(count) - (count - 1) / 2) * ratio
            values = resample_axis(values, dim, positions, max(round(ratio, 6), 1))
    return values


def on_plane(geometry: Geometry, height_mm: float, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
    """(view, row, col, 3): where the rays to these pixels cross the level plane at this height."""
    origins, directions = geometry.rays(rows, cols)
    return np.asarray(origins + directions * (height_mm - origins[..., :1]) / directions[..., :1])


def view_groups(views: Tensor) -> tuple[Tensor, ...]:
    """(view, row, col) in groups of views that are small enough for the processor's cache."""
    return views.split(max(2**18 // views[0].numel(), 1))
