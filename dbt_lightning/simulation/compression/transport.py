"""A smooth deformation of one solid into another, which keeps volume and cannot fold.

It is the Knothe-Rosenblatt rearrangement. A plane of constant y goes to the plane that has the same share of the volume
behind it. Within that plane, a column goes to the one that has the same share of the area beside it. Each column is
then stretched evenly. All three steps are monotonic, and the product of their slopes is the ratio of the two volumes.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning._threads import kernel, run_tasks
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.anatomy.parenchyma import Axes, along_line, interpolate_line, lattice_indices

_SMOOTHING_MM = 2.5
_MARGIN_MM = 8.0  # around a solid, for its smoothed edge
_FLOOR = 1e-4  # of the highest column, everywhere, so that the deformation also has a value outside the solid


class Columns(NamedTuple):
    """A solid as (y, x) maps of the height of its columns along z, and of their middles, in mm."""

    plane: Grid
    heights: np.ndarray
    middles: np.ndarray

    @classmethod
    def of(cls, shares: np.ndarray, grid: Grid) -> "Columns":
        """From the share of each voxel that the solid fills. It stands on the grid's low face in y."""
        rows, cols = np.ceil(_MARGIN_MM / np.array(grid.voxel_mm[1:])).astype(int).tolist()
        sigma = _SMOOTHING_MM / np.array(grid.voxel_mm[1:])
        heights, moments = (
            scipy.ndimage.gaussian_filter(np.pad(np.tensordot(weights, shares, 1), ((0, rows), (cols, cols))), sigma)
            for weights in (np.full(grid.shape[0], grid.voxel_mm[0]), grid.axis_mm(0) * grid.voxel_mm[0])
        )
        floor, middle = _FLOOR * heights.max(), moments.sum() / heights.sum()
        plane = grid.crop(1, 0, grid.shape[1] + rows).crop(2, -cols, grid.shape[2] + cols)
        return cls(plane, heights + floor, (moments + floor * middle) / (heights + floor))

    def edges_mm(self, axis: int) -> np.ndarray:
        return np.linspace(self.plane.low_mm[axis], self.plane.high_mm[axis], self.plane.shape[axis] + 1)


@dataclass(frozen=True, eq=False)
class Warp:
    lattice: Grid
    """Two nodes along z are enough, since each column is stretched evenly."""
    images: np.ndarray
    """float32 (2, y, x, 3): where each node goes."""

    @classmethod
    def between(cls, start: Columns, end: Columns) -> "Warp":
        """From points in one solid to points in the other, in mm."""
        behind = _cumulative(start.heights.sum(1))
        y = np.interp((behind[1:] + behind[:-1]) / 2, _cumulative(end.heights.sum(1)), end.edges_mm(1))
        rows = np.interp(y, end.plane.axis_mm(1), np.arange(end.plane.shape[1]))
        maps = scipy.interpolate.make_interp_spline(np.arange(len(end.heights)), np.stack(end[1:], 1), 1)(rows)
        low, high = start.plane.low_mm[0], start.plane.high_mm[0]
        images, z = np.empty((2, *start.heights.shape, 3), np.float32), np.array([[low], [high]])
        for row, (heights, middles) in enumerate(maps):
            beside = _cumulative(start.heights[row])
            x = np.interp((beside[1:] + beside[:-1]) / 2, _cumulative(heights), end.edges_mm(2))
            height, middle = (np.interp(x, end.plane.axis_mm(2), each) for each in (heights, middles))
            images[:, row, :, 0] = middle + (z - start.middles[row]) * height / start.heights[row]
            images[:, row, :, 1], images[:, row, :, 2] = y[row], x
        return cls(Grid(images.shape[:3], (high - low, *start.plane.voxel_mm[1:]), start.plane.center_mm), images)

    def __call__(self, points_mm: np.ndarray) -> np.ndarray:
        """The images of points (..., 3)."""
        images = scipy.interpolate.interpn(self.lattice.axes_mm, self.images, points_mm, "linear", False, None)
        return np.asarray(images).reshape(points_mm.shape)

    def pull(self, values: np.ndarray, axes: Axes, *, nearest: bool = False) -> np.ndarray:
        """float32: an array's values at the images of a lattice of points, if those images are indices into it."""
        out = np.empty([len(along) for along in axes], np.float32)
        work = partial(_pull, tuple(lattice_indices(self.lattice, axes)), self.images, values, nearest, out)
        run_tasks(work, out.shape[0] * out.shape[1])
        return out


def _cumulative(amounts: np.ndarray) -> np.ndarray:
    """The share of the whole that lies before each edge."""
    return np.asarray(np.append(0, np.cumsum(amounts)) / amounts.sum())


@kernel
def _pull(
    indices: Axes, images: np.ndarray, values: np.ndarray, nearest: bool, out: np.ndarray, start: int, stop: int
) -> None:
    line = np.empty(images.shape[2:], np.float32)
    for number in range(start, stop):
        i, j = divmod(number, out.shape[1])
        interpolate_line(images, indices[0][i], indices[1][j], line)
        for k, x in enumerate(indices[2]):
            a = min(max(along_line(line, x, 0), 0.0), values.shape[0] - 1.001)
            b = min(max(along_line(line, x, 1), 0.0), values.shape[1] - 1.001)
            c = min(max(along_line(line, x, 2), 0.0), values.shape[2] - 1.001)
            if nearest:
                out[i, j, k] = values[int(a + 0.5), int(b + 0.5), int(c + 0.5)]
                continue
            p, q, r, total = int(a), int(b), int(c), 0.0
            for up in range(2):
                for over in range(2):
                    along = (r + 1 - c) * values[p + up, q + over, r] + (c - r) * values[p + up, q + over, r + 1]
                    total += (a - p if up else p + 1 - a) * (b - q if over else q + 1 - b) * along
            out[i, j, k] = total
