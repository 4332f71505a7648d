"""The scans and grids of the universal model's two stages: coarse voxels for the whole breast, and a crop to it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.detector_layout import with_columns
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.scan import Scan

_COARSE_MM = 1.2
_MARGIN_MM = 2.5  # of air around the breast
_EXTENSION_MM = 12.0  # by which a breast is continued past the detector's edge
_CUT_TISSUE = 0.3  # the line integral above which an outermost row cuts through the breast


def narrowing(arc_deg: float) -> float:
    """How many times narrower a coarse voxel is in x than in y: from 2 at 15° to 1 at 60°.

    Depth shows only in how far an edge moves between the views. Over 15°, the top of a 7 mm mass moves 0.9 mm against
    its middle, which voxels 1.2 mm wide would hide.
    """
    return math.sqrt(60 / min(max(arc_deg, 15), 60))


def coarse_mm(geometry: Geometry) -> tuple[float, float]:
    """About how large the coarse pixels and voxels are in y and x. Voxels are not narrowed beyond a pixel."""
    return _COARSE_MM, _COARSE_MM / min(narrowing(geometry.arc_deg), max(_COARSE_MM / geometry.pixel_mm[1], 1))


def slice_count(depth_mm: float) -> int:
    """Thin breasts get thinner slices, since their skin counts for more."""
    return 4 * round((16 + 0.38 * depth_mm) / 4)


def coarse_field(scan: Scan) -> Scan:
    """The scan in coarse pixels and voxels, in slices that end at the paddle."""
    geometry, grid = scan.geometry, scan.geometry.grid
    depth, wanted_mm = min(float(scan.thickness_mm or np.inf), grid.size_mm[0]), coarse_mm(geometry)
    voxel_mm = [depth / slice_count(depth), *map(_coarse_width_mm, grid.voxel_mm[1:], wanted_mm)]
    shape = slice_count(depth), *np.ceil(grid.size_mm[1:] / voxel_mm[1:] - 1e-6)
    # Rows that are much shorter than a voxel would leave a bright line along the chest wall.
    rows = max(voxel_mm[1] / geometry.pixel_mm[0], 1)
    scan = scan.with_binned_detector(max(round(wanted_mm[1] / geometry.pixel_mm[1]), 1), rows)
    geometry = scan.geometry.with_grid(Grid.from_corner(shape, voxel_mm, grid.low_mm))
    return _extended_past_detector(replace(scan, geometry=geometry, thickness_mm=None, label=None))


def around(tissue: Tensor, grid: Grid) -> Grid:
    """The part of the grid that holds the columns (y, x) of `tissue` and a margin, with even numbers of columns."""
    for axis in (1, 2):
        found = tissue.any(2 - axis).nonzero()[:, 0].tolist() or [0]
        margin = round(_MARGIN_MM / grid.voxel_mm[axis])
        start, stop = max(found[0] - margin, 0), min(found[-1] + 1 + margin, grid.shape[axis])
        grid = grid.crop(axis, start, stop + (stop - start) % 2)
    return grid


def cropped_to(scan: Scan, grid: Grid) -> Scan:
    """The scan on another grid, without the pixels that lie far from its shadow."""
    scan = replace(scan, geometry=scan.geometry.with_grid(grid))
    rows, cols = scan.geometry.shadow(_MARGIN_MM)
    return with_columns(scan.select_rows(rows.start, rows.stop), cols.start, cols.stop)


def shifted(grid: Grid, shift: tuple[float, float]) -> Grid:
    """The grid moved back by so many voxels in y and x, with two more, so that it still holds all that it did."""
    offset = np.array([0, *shift])
    return Grid.from_corner(grid.shape + 2 * (offset > 0), grid.voxel_mm, grid.low_mm - offset * grid.voxel_mm)


def mean_on_half_voxels(estimates: Sequence[tuple[Tensor, Grid]], box: Grid) -> tuple[Tensor, Grid]:
    """The mean of maps on `shifted` copies of `box`, on a grid that has a centre wherever any of them has one."""
    grid = Grid(
        np.multiply(box.shape, (1, 2, 2)) + np.array([0, 1, 1]), np.divide(box.voxel_mm, (1, 2, 2)), box.center_mm
    )
    padded = [(functional.pad(maps, (1, 1, 1, 1), "replicate"), _one_voxel_wider(its)) for maps, its in estimates]
    return torch.stack([resample(maps, its, grid, "linear") for maps, its in padded]).mean(0), grid


def _coarse_width_mm(width_mm: float, wanted_mm: float) -> float:
    """A whole number of the scan's voxels, if that comes near enough to the wanted width."""
    joined = width_mm * max(round(wanted_mm / width_mm), 1)
    return joined if 1 / 1.21 < joined / wanted_mm < 1.21 else wanted_mm


def _one_voxel_wider(grid: Grid) -> Grid:
    return Grid(np.add(grid.shape, (0, 2, 2)), grid.voxel_mm, grid.center_mm)


def _extended_past_detector(scan: Scan) -> Scan:
    """Where the breast runs off the detector's far edge, the last row repeats, so that no skin is drawn there."""
    geometry, grid = scan.geometry, scan.geometry.grid
    rows, is_rising = geometry.detector_shape[0], geometry.row_step_mm[0, 1] > 0
    if not Bands.possible(geometry) or scan.projections[:, -1 if is_rising else 0].mean(0).max() < _CUT_TISSUE:
        return scan
    more = math.ceil(_EXTENSION_MM / geometry.pixel_mm[0])
    start, stop = (0, rows + more) if is_rising else (-more, rows)
    grid = grid.crop(1, 0, grid.shape[1] + math.ceil(_EXTENSION_MM / grid.voxel_mm[1]))
    projections = scan.projections[:, torch.arange(start, stop).clamp(0, rows - 1)]
    return replace(
        scan, projections=projections, geometry=geometry.select_rows(start, stop).with_grid(grid), valid=None
    )
