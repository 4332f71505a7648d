"""One model for any DBT scanner, at the scan's own resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.detector_layout import with_columns
from dbt_lightning.correction.truncation import lies_on_support, under_paddle
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models import banding, ranges
from dbt_lightning.models.base import counted, require_positive
from dbt_lightning.models.learned.coarse_stage import CoarseStage
from dbt_lightning.models.learned.execution import Learned
from dbt_lightning.models.learned.fine_stage import refined
from dbt_lightning.models.learned.weighted_fit import WeightedFit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

COARSE_MM = 1.2
_AROUND_MM = 2.5
_SHIFTS = ((0.0, 0.0), (0.0, 0.5), (0.5, 1.0), (0.5, 1.5))
"""The networks run on grids moved by these voxels in y and x, and see every other one mirrored. The mean is free of any
one grid's steps along the skin."""
_BAND_VOXELS = 2**24  # that the fine stage works on at once, without the band's margins
_FINE_VOLUMES, _COARSE_VOLUMES = 14, 80  # float32 arrays of each stage's size


class Universal(Learned):
    """Networks find the whole breast's outline, depth and attenuation in voxels 1.2 mm wide. A fine stage then fits
    that volume to the data in the scan's own voxels, and gathers each clear calcification into its slice.

    In training mode only the networks run, and the result is resampled.

    Args:
        rounds: of a network and a fit to the data.
        widths: the channels at each level of a network, which is a U-Net.
    """

    training_hints: ClassVar = {
        "data": "clinical_breasts", "max_steps": 200, "lr": 0.003, "batch_size": 1, "reuse": 3,
    }  # fmt: skip
    takes_any_voxels = needs_whole_breast = True
    volumes_held, scans_held = 2.0, 3.0

    def __init__(
        self, rounds: int = 4, widths: Sequence[int] = (8, 24, 40, 48, 48), scale_per_mm: float = 0.05
    ) -> None:
        super().__init__(scale_per_mm, False, None)
        require_positive(rounds=rounds, scale_per_mm=scale_per_mm)
        if not 2 <= len(widths) <= 8 or min(widths) < 1:
            raise InputError(f"model.widths must list 2 to 8 numbers of channels, not {list(widths)}.")
        self.coarse = CoarseStage(rounds, widths)

    def check(self, geometry: Geometry) -> None:
        if geometry.is_2d or not lies_on_support(geometry):
            raise InputError(
                "The universal model is for a compressed breast in 3D, seen over a limited arc. For CT or a single "
                "slice, use another model, such as mltr."
            )

    def scan_warnings(self, scan: Scan, name: str) -> list[str]:
        warnings = super().scan_warnings(scan, name)
        if scan.thickness_mm is None:
            warnings.append(
                f"The breast's thickness is unknown, so {name} takes it to fill the volume's "
                f"{scan.geometry.grid.size_mm[0]:.0f} mm. If it is thinner, it comes out too thick and too fatty. "
                "Give thickness_mm=."
            )
        return warnings

    def needed_bytes(self, geometry: Geometry) -> float:
        coarse = _slices(geometry.grid.size_mm[0]) * np.prod(geometry.grid.size_mm[1:]) / COARSE_MM**2
        fine = min(geometry.grid.voxels, 1.6 * _BAND_VOXELS if Bands.possible(geometry) else math.inf)
        held = self.volumes_held * geometry.grid.voxels + self.scans_held * math.prod(geometry.projection_shape)
        return 4 * (held + max(_COARSE_VOLUMES * float(coarse), _FINE_VOLUMES * fine))

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        self.check(scan.geometry)
        volumes = [self._one(item, projector.reference) for item in ranges.singly(scan)]
        shape = *scan.projections.shape[:-3], *scan.geometry.volume_shape
        return (volumes[0] if len(volumes) == 1 else torch.stack(volumes)).view(shape)

    def _fit(self, scan: Scan, reference: bool) -> WeightedFit:
        return WeightedFit(scan.projections, Projector(scan.geometry, reference=reference), self.scale_per_mm)

    def _one(self, scan: Scan, reference: bool) -> Tensor:
        scan, grid = replace(scan, label=None, blank_counts=None), scan.geometry.grid
        coarse = _coarse_scan(self.completed(scan.whole).scan if scan.whole else scan)
        box = coarse.geometry.grid
        if self.training:
            start = self.coarse(self._fit(coarse, reference))
            return resample(start * self.scale_per_mm, box, grid, "linear") * scan.thickness_mask()
        grids = [_shifted(box, shift) for shift in _SHIFTS]
        found = [self.coarse(self._fit(_within(coarse, each), reference), n % 2 == 1) for n, each in enumerate(grids)]
        first = np.floor(grid.index_of(box.low_mm) + 0.501).astype(int).clip(0)
        stop = np.minimum(np.ceil(grid.index_of(box.high_mm) + 0.499), under_paddle(scan).volume_shape).astype(int)
        volume = scan.projections.new_zeros(grid.shape)
        if (stop <= first).any():
            return volume
        fine = _within(scan, Grid.from_corner(stop - first, grid.voxel_mm, grid.point_at(first - 0.5)))

        @torch.no_grad()
        def of_band(band: Band | None) -> Tensor:
            part = fine.select_band(band) if band else fine
            fit, mask = self._fit(part, reference), part.thickness_mask()
            fit.hull.mul_(mask)
            onto = part.geometry.grid
            one, *others = (resample(each, its, onto, "linear") for each, its in zip(found, grids, strict=True))
            start = sum(others, one).mul_(fit.hull).div_(len(grids))
            del one, others
            return refined(fit, start).mul_(self.scale_per_mm)

        count, shape = math.ceil(fine.geometry.grid.voxels / _BAND_VOXELS), fine.geometry.volume_shape
        inner = volume[tuple(map(slice, first, stop))]
        if count > 1 and Bands.possible(fine.geometry):
            bands = banding.cut(Bands(fine.geometry), min(count, max(shape[1] // 24, 1)))
            banding.join(inner, (bands[index] for index in counted(len(bands))), of_band)
        else:
            inner.copy_(of_band(None))
        return volume


def _shifted(grid: Grid, shift: tuple[float, float]) -> Grid:
    """Moved back by so many voxels in y and x, with two more, so that it still holds all that it did."""
    offset = np.array([0, *shift])
    return Grid.from_corner(grid.shape + 2 * (offset > 0), grid.voxel_mm, grid.low_mm - offset * grid.voxel_mm)


def _slices(depth_mm: float) -> int:
    """Thin breasts get thinner slices, since their skin counts for more."""
    return 4 * round((16 + 0.38 * depth_mm) / 4)


def _coarse_width_mm(width_mm: float) -> float:
    """A whole number of the scan's voxels, if that comes near enough."""
    joined = width_mm * max(round(COARSE_MM / width_mm), 1)
    return joined if 1 / 1.21 < joined / COARSE_MM < 1.21 else COARSE_MM


def _coarse_scan(scan: Scan) -> Scan:
    """On voxels about 1.2 mm wide that just hold the breast, in slices that end at the paddle."""
    geometry, grid = scan.geometry, scan.geometry.grid
    depth = min(float(scan.thickness_mm or np.inf), grid.size_mm[0])
    voxel_mm = [depth / _slices(depth), *map(_coarse_width_mm, grid.voxel_mm[1:])]
    shape = _slices(depth), *np.ceil(grid.size_mm[1:] / voxel_mm[1:] - 1e-6)
    scan = scan.with_binned_detector(max(round(COARSE_MM / geometry.pixel_mm[1]), 1))
    grid = Grid.from_corner(shape, voxel_mm, grid.low_mm)
    tissue = WeightedFit(scan.projections.detach(), Projector(scan.geometry.with_grid(grid)), 1.0).hull.sum(0) > 1.5
    for axis in (1, 2):
        found = tissue.any(2 - axis).nonzero()[:, 0].tolist() or [0]
        around = round(_AROUND_MM / voxel_mm[axis])
        start, stop = max(found[0] - around, 0), min(found[-1] + 1 + around, grid.shape[axis])
        grid = grid.crop(axis, start, stop + (stop - start) % 2)
    return _within(replace(scan, thickness_mm=None), grid)


def _within(scan: Scan, grid: Grid) -> Scan:
    """On another grid, without the pixels that lie far from its shadow."""
    scan = replace(scan, geometry=scan.geometry.with_grid(grid))
    rows, cols = scan.geometry.shadow(_AROUND_MM)
    return with_columns(scan.select_rows(rows.start, rows.stop), cols.start, cols.stop)
