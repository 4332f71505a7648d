"""A patient's breast as it hangs, ready to be pressed any number of times."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy
import torch

from dbt_lightning._resources import require_memory
from dbt_lightning._warnings import warn
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import Interpolation, resample
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm
from dbt_lightning.simulation.compression.picking import one_breast
from dbt_lightning.simulation.phantom import LEAST_TISSUE_PER_MM, VoxelPhantom

_SHAPE_MM = 1.0  # the finest voxels on which the outer shape is found
_VOLUMES_CM3 = 10.0, 6000.0
_LARGEST_MM = 800.0
_THICKEST_SKIN_MM = 5


class Finding(NamedTuple):
    """Connected voxels that are labelled as a mass or a calcification."""

    kind: Literal["mass", "calcification"]
    box: tuple[slice, ...]
    mask: np.ndarray


@dataclass(frozen=True, eq=False)
class UncompressedBreast:
    grid: Grid
    labels: np.ndarray
    """Its tissues, with fat in place of air and skin, and with the nearest tissue in place of each finding."""
    gland: np.ndarray
    """float32: its attenuation, on a scale from 0 for fat to 1 for gland."""
    is_labelled: bool
    findings: list[Finding]
    shape_grid: Grid
    interior: np.ndarray
    """On `shape_grid`: the share of each voxel that lies under the skin."""
    volume_mm3: float
    """With the skin."""
    gland_share: float
    """By volume, of the fat and gland together."""
    laterality: Literal["L", "R"]

    @property
    def usual_thickness_mm(self) -> float:
        """Once it is compressed: 54 mm for 650 cm³, which gives it the proportions of the mean patient's."""
        return min(0.62 * math.cbrt(self.volume_mm3), 0.7 * float(self.grid.size_mm[::2].min()), 90.0)

    @classmethod
    def of(cls, phantom: VoxelPhantom, laterality: Literal["L", "R"] = "L") -> "UncompressedBreast":
        """From labels or attenuation, with z toward the head and y toward the nipple."""
        values, grid = phantom.values[phantom.between_plates], phantom.grid
        grid = Grid(values.shape, grid.voxel_mm)
        _check_size(grid)
        shape_grid = _coarsened(grid)
        sample = _resampled(values, grid, shape_grid, "nearest")
        air = 0.0 if phantom.is_labelled else _air_level(sample)
        if not (sample > air).any():
            raise InputError("The phantom holds no tissue to compress. Check labels=, or its units, which are 1/mm.")
        picked = one_breast(sample > air, shape_grid, laterality)
        # A margin at the sides lets the fine voxels decide where the breast ends.
        region = _resampled(scipy.ndimage.maximum_filter(picked, (3, 1, 3)), shape_grid, grid, "nearest")
        box = scipy.ndimage.find_objects(region.view(np.uint8))[0]
        if phantom.is_labelled:
            _warn_of_lost_masses(values, region)
        for axis, part in enumerate(box):
            grid = grid.crop(axis, part.start, part.stop)
        values, own_shape = values[box] * region[box], _coarsened(grid)
        inside = _resampled(picked, shape_grid, own_shape, "nearest")
        labels, gland = (values, None) if phantom.is_labelled else _segmented(values, grid, inside, own_shape, air)
        volume_mm3 = np.count_nonzero(labels) * float(np.prod(grid.voxel_mm))
        interior = (labels != Tissue.AIR) & (labels != Tissue.SKIN)
        _check_volume(volume_mm3, interior)
        counts = np.bincount(labels[interior], minlength=len(Tissue))
        labels[~interior] = Tissue.ADIPOSE
        findings = _take_findings(labels)
        return cls(
            grid,
            labels,
            relative_attenuation()[labels] if gland is None else gland,
            phantom.is_labelled,
            findings,
            own_shape,
            _resampled(interior.astype(np.float32), grid, own_shape, "area"),
            volume_mm3,
            float(counts[Tissue.GLAND] / max(counts[Tissue.GLAND] + counts[Tissue.ADIPOSE], 1)),
            laterality,
        )


def relative_attenuation() -> np.ndarray:
    """Each `Tissue`'s, on a scale from 0 for fat to 1 for gland."""
    values = attenuation_per_mm()
    return np.asarray((values - values[Tissue.ADIPOSE]) / (values[Tissue.GLAND] - values[Tissue.ADIPOSE]))


def _coarsened(grid: Grid) -> Grid:
    return grid.divided_into(np.minimum(np.ceil(grid.size_mm / _SHAPE_MM), grid.shape).tolist())


def _resampled(values: np.ndarray, source: Grid, target: Grid, mode: Interpolation) -> np.ndarray:
    return resample(torch.from_numpy(np.ascontiguousarray(values)), source, target, mode).numpy()


def _check_size(grid: Grid) -> None:
    if min(grid.shape) < 4 or grid.size_mm.max() > _LARGEST_MM:
        size = " x ".join(f"{side:.0f}" for side in grid.size_mm)
        raise InputError(
            f"The phantom has {list(grid.shape)} voxels over {size} mm (z, y, x), which is no whole breast in 3D, so "
            "it cannot be compressed. Check voxel_mm."
        )
    require_memory(16 * grid.voxels, "Compressing this phantom", "Crop it to one breast, or use larger voxels.")


def _check_volume(volume_mm3: float, interior: np.ndarray) -> None:
    if not _VOLUMES_CM3[0] <= volume_mm3 / 1000 <= _VOLUMES_CM3[1]:
        raise InputError(
            f"The breast in the phantom holds {volume_mm3 / 1000:.3g} cm³, and one of {_VOLUMES_CM3[0]:g} to "
            f"{_VOLUMES_CM3[1]:g} cm³ can be compressed. Check voxel_mm, and that y runs toward the nipple (axes=)."
        )
    if not interior.any():
        raise InputError("The phantom holds only skin. Say which of its values are fat and gland with labels=.")


def _warn_of_lost_masses(labels: np.ndarray, region: np.ndarray) -> None:
    behind = np.any(region, 1, keepdims=True) & ~region
    if (labels[behind] == Tissue.MASS).any():
        warn("A mass lies behind the plane at which the breast was cut from the chest. That part of it is left out.")


def _air_level(values: np.ndarray) -> float:
    """The attenuation that parts air from tissue, most of which is fat."""
    tissue = values[values > LEAST_TISSUE_PER_MM]
    return 0.6 * float(np.quantile(tissue, 0.2)) if tissue.size else np.inf


def _segmented(
    values: np.ndarray, grid: Grid, inside: np.ndarray, shape_grid: Grid, air: float
) -> tuple[np.ndarray, np.ndarray]:
    """Labels for attenuation, and its values on the scale from fat to gland.

    The layers under the surface show how thick the skin is, and what fat attenuates at the source's energy.
    """
    padding = (1, 1), (0, 1), (1, 1)  # of air, but for the chest wall
    depth_mm = scipy.ndimage.distance_transform_edt(np.pad(inside, padding), shape_grid.voxel_mm)[1:-1, :-1, 1:-1]
    sample, depths = _resampled(values, grid, shape_grid, "nearest")[inside], np.rint(depth_mm[inside])
    layers = {mm: float(np.median(sample[depths == mm])) for mm in np.unique(depths[depths > 1])[:8].tolist()}
    fat, gland = _levels(min(layers.values(), default=float(np.median(sample))))
    skin_mm = max([1, *(mm for mm, level in layers.items() if mm <= _THICKEST_SKIN_MM and level > (fat + gland) / 2)])
    shallow = _resampled(depth_mm < skin_mm + 1.5, shape_grid, grid, "nearest")
    shares = ((values - fat) / (gland - fat)).astype(np.float32, copy=False)
    labels = np.where(shares > 0.5, np.uint8(Tissue.GLAND), np.uint8(Tissue.ADIPOSE))
    labels[shallow & (shares > 0.5)] = Tissue.SKIN
    labels[shallow & (values <= air)] = Tissue.AIR
    shares[shallow] = 0
    return labels, shares


def _levels(fat_per_mm: float) -> tuple[float, float]:
    """What fat and gland attenuate where fat reads about this much. Their ratio follows the energy."""
    names: tuple[TissueTable, ...] = "ct", "dir_dbtnet_paper", "dbt"
    tables = np.array([attenuation_per_mm(name)[[Tissue.ADIPOSE, Tissue.GLAND]] for name in names], float)
    for fat, gland in tables.tolist():
        if abs(fat_per_mm / fat - 1) < 0.02:
            return fat, gland
    if not 0.6 * tables[0, 0] < fat_per_mm < 1.3 * tables[-1, 0]:
        raise InputError(
            f"Under its skin the phantom attenuates {fat_per_mm:.3g}/mm, but fat attenuates 0.02 to 0.06/mm. Scale it "
            "to 1/mm. An MRI's intensities are no attenuation: segment it, and give labels=."
        )
    ends = tables[[0, -1]]
    return fat_per_mm, fat_per_mm * float(np.interp(fat_per_mm, ends[:, 0], ends[:, 1] / ends[:, 0]))


def _take_findings(labels: np.ndarray) -> list[Finding]:
    """Take the masses and calcifications out of the labels, and fill their places with the nearest tissue."""
    findings = []
    kinds: tuple[Literal["mass", "calcification"], ...] = "calcification", "mass"
    for kind in kinds:
        tissue = Tissue[kind.upper()]
        parts, _ = scipy.ndimage.label(labels == tissue, np.ones((3, 3, 3)))
        for number, tight in enumerate(scipy.ndimage.find_objects(parts), 1):
            box = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in tight)
            mask = parts[box] == number
            nearest = scipy.ndimage.distance_transform_edt(parts[box], return_distances=False, return_indices=True)
            labels[box][mask] = labels[box][tuple(nearest)][mask]
            findings.append(Finding(kind, box, mask))
    return findings[::-1]  # calcifications are drawn last, since they may lie in a mass
