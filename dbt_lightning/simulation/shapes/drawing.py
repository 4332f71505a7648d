"""Drawing a lesion on a grid of voxels, however much coarser or finer than the lesion they are."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Protocol

import numpy as np

from dbt_lightning._threads import kernel
from dbt_lightning.geometry import Grid
from dbt_lightning.lesion import Lesion, Shape
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm
from dbt_lightning.simulation.shapes.capsules import capsule_solid
from dbt_lightning.simulation.shapes.radial import radial_solid

_TITANIUM_PER_MM = {"dbt": 7.2, "dir_dbtnet_paper": 7.2, "ct": 1.5}  # at 20 keV, and at 35 keV for CT
_MOST_SAMPLES = 2**25  # that are tested at a time


class Solid(Protocol):
    """A shape about the origin, in mm."""

    bounds_mm: np.ndarray
    """(2, 3): the corners of a box that holds it."""
    sample_mm: float
    """The spacing of points that resolves its finest parts."""

    def contains(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """uint8 (z, y, x): 1 at those points of a lattice that lie inside."""


def lesion_attenuation(lesion: Lesion, table: TissueTable) -> float:
    if lesion.attenuation_per_mm is not None:
        return lesion.attenuation_per_mm
    if lesion.kind == "metal":
        return _TITANIUM_PER_MM[table]
    return float(attenuation_per_mm(table)[Tissue[lesion.kind.upper()]])


@lru_cache(maxsize=512)  # a large volume is drawn in slabs, and a band beside its whole breast
def _solid(shape: Shape, seed: int, held_out: bool, radius_mm: float) -> Solid:
    return (radial_solid if held_out else capsule_solid)(shape, radius_mm, np.random.default_rng(seed))


def filled_share(
    lesion: Lesion, grid: Grid, segmented: Mapping[int, Solid] | None = None
) -> tuple[tuple[slice, ...], np.ndarray]:
    """The box of voxels around a lesion, and how much of each it fills. The box is empty if the grid misses it.

    `segmented` is a phantom's `solids`. Without its solid, a segmented lesion is drawn as an ellipsoid.
    """
    if lesion.shape == "segmented" and segmented and lesion.seed in segmented:
        solid, stretch = segmented[lesion.seed], np.array(lesion.radii_mm)
    elif lesion.shape in ("ellipsoid", "segmented"):
        return _ellipsoid_share(lesion, grid)
    else:
        radius_mm = math.prod(lesion.radii_mm) ** (1 / 3)
        solid = _solid(lesion.shape, lesion.seed, lesion.held_out, radius_mm)
        stretch = np.divide(lesion.radii_mm, radius_mm)
    # Each voxel is divided into equal cells, and only the centres of those in the lesion's bounding box are tested.
    cells = np.ceil(np.divide(grid.voxel_mm, solid.sample_mm * stretch)).astype(int)
    cell_mm, corner = grid.voxel_mm / cells, grid.low_mm - lesion.center_mm
    low, high = (solid.bounds_mm * stretch - corner) / cell_mm
    first, stop = np.floor(low).astype(int).clip(0), np.minimum(np.ceil(high).astype(int), cells * grid.shape)
    if (stop <= first).any():
        return (slice(0, 0),) * 3, np.zeros((0, 0, 0), np.float32)
    indices = [np.arange(*span) for span in zip(first, stop, strict=True)]
    z, y, x = ((corner[n] + (indices[n] + 0.5) * cell_mm[n]) / stretch[n] for n in range(3))
    voxels = [index // count for index, count in zip(indices, cells, strict=True)]
    box = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in voxels)
    counts = np.zeros([part.stop - part.start for part in box], np.float32)
    step = max(_MOST_SAMPLES // (len(y) * len(x)), 1)
    for start in range(0, len(z), step):
        part = slice(start, start + step)
        _count(solid.contains(z[part], y, x), voxels[0][part] - box[0].start, *(v - v[0] for v in voxels[1:]), counts)
    return box, counts / np.float32(cells.prod())


@kernel
def _count(inside: np.ndarray, slices: np.ndarray, rows: np.ndarray, cols: np.ndarray, counts: np.ndarray) -> None:
    """Add each point that is inside to the count of its voxel."""
    for i in range(len(slices)):
        for j in range(len(rows)):
            for k in range(len(cols)):
                if inside[i, j, k]:
                    counts[slices[i], rows[j], cols[k]] += 1


def _ellipsoid_share(lesion: Lesion, grid: Grid) -> tuple[tuple[slice, ...], np.ndarray]:
    """`filled_share` for an ellipsoid."""
    box, terms, shares = [], [], []
    for axis, (center, radius) in enumerate(zip(lesion.center_mm, lesion.radii_mm, strict=True)):
        low, size = grid.low_mm[axis], grid.voxel_mm[axis]
        start = min(max(math.floor((center - radius - low) / size), 0), grid.shape[axis])
        stop = max(min(math.ceil((center + radius - low) / size), grid.shape[axis]), start)
        # Sample only the part of each voxel that the lesion's bounding box covers, so that no speck slips through.
        edges = np.clip(low + size * np.arange(start, stop + 1), center - radius, center + radius)
        samples = int(np.clip(math.ceil(8 * size / radius), 2, 12))
        points = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(samples) + 0.5) / samples
        box.append(slice(start, stop))
        terms.append((((points - center) / radius) ** 2).astype(np.float32))
        shares.append(np.diff(edges) / size)
    in_plane = terms[1][:, :, None, None] + terms[2]
    inside = np.zeros([len(term) for term in terms], dtype=np.float32)
    for index, heights in enumerate(terms[0]):
        inside[index] = (in_plane <= 1 - heights[:, None, None, None, None]).mean(axis=(0, 2, 4))
    return tuple(box), inside * np.einsum("i,j,k->ijk", *shares).astype(np.float32)
