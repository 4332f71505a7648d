"""What the universal models share: the whole breast in coarse voxels first, and then bands of the scan's own voxels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.detector_layout import with_columns
from dbt_lightning.correction.truncation import lies_on_support
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models import banding
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.learned.coarse_stage import CoarseStage, current_name
from dbt_lightning.models.learned.execution import Learned
from dbt_lightning.models.learned.flattening import FlattenedProjector, unflattened
from dbt_lightning.models.learned.weighted_fit import WeightedFit
from dbt_lightning.models.progress import counted
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

COARSE_MM = 1.2
_MARGIN_MM = 2.5  # of air around the breast
_COARSE_VOLUMES = 80  # float32 arrays of the coarse volume's size that are held at once

CoarseEstimates = list[tuple[Tensor, Grid]]
"""Maps (map, z, y, x) on their grids. The first map is the volume, and the second the last fit's preconditioner."""


class TwoStage(Learned):
    """Networks find the whole breast's outline, depth and attenuation in voxels 1.2 mm wide, and `refine` adds detail.

    In training mode only the coarse stage runs, and its result is resampled.

    Args:
        rounds: how often a network and a fit to the data take turns.
        widths: the channels at each level of a network, which is a U-Net.
    """

    training_hints: ClassVar = {
        "data": "clinical_breasts", "max_steps": 200, "lr": 0.003, "batch_size": 1, "reuse": 3,
    }  # fmt: skip
    takes_any_voxels = needs_whole_breast = True
    volumes_held, scans_held = 2.0, 3.0
    outputs: ClassVar[tuple[str, ...]] = ("volume",)
    band_voxels, band_volumes_held = 2**24, 14
    """The voxels that `refine` is given at once, apart from a band's margins, and how many such arrays it holds."""
    grid_shifts: ClassVar[Sequence[tuple[float, float]]] = ((0.0, 0.0), (0.0, 0.5), (0.5, 1.0), (0.5, 1.5))
    """The networks run on grids that are shifted by these voxels in y and x, and see every other one mirrored. Their
    mean has none of the steps that a single grid leaves along the skin."""
    narrows_voxels: ClassVar[bool] = False
    """Whether a narrow arc gets coarse voxels that are narrower along the tube's travel."""

    def __init__(
        self, rounds: int = 4, widths: Sequence[int] = (8, 24, 40, 48, 48), scale_per_mm: float = 0.05
    ) -> None:
        super().__init__(scale_per_mm, False, None)
        require_positive(rounds=rounds, scale_per_mm=scale_per_mm)
        if not 2 <= len(widths) <= 8 or min(widths) < 1:
            raise InputError(f"model.widths must list 2 to 8 numbers of channels, not {list(widths)}.")
        self.coarse = CoarseStage(rounds, widths, self.narrows_voxels)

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
        columns = np.prod(geometry.grid.size_mm[1:] / self.coarse_mm(geometry))
        coarse = _slice_count(geometry.grid.size_mm[0]) * columns
        fine = min(geometry.grid.voxels, 1.6 * self.band_voxels if Bands.possible(geometry) else math.inf)
        held = self.volumes_held * geometry.grid.voxels + self.scans_held * math.prod(geometry.projection_shape)
        return 4 * (held + max(_COARSE_VOLUMES * float(coarse), self.band_volumes_held * fine))

    def adapted(self, weights: dict[str, Tensor], settings: Mapping[str, Any]) -> dict[str, Tensor]:
        return {current_name(key): value for key, value in weights.items()}

    def refine(self, band: Scan, projector: Projector, estimates: CoarseEstimates, rows: slice) -> Tensor:
        """The `outputs` (output, z, y, x) for a band of the scan, in units of `scale_per_mm`. Only `rows` are used."""
        raise NotImplementedError

    def reconcile(
        self, maps: Tensor, fine: Scan, coarse: Scan, projector: Projector, estimates: CoarseEstimates
    ) -> None:
        """A last change, in place, to the joined `outputs` in 1/mm, which lie on the grid of `fine`."""

    def forward(self, scan: Scan, projector: Projector) -> Tensor | dict[str, Tensor]:
        results = [self._reconstruct(replace(item, label=None), projector) for item in scan.singles()]
        stacked = results[0] if len(results) == 1 else torch.stack(results, 1)
        maps = stacked.view(len(stacked), *scan.projections.shape[:-3], *scan.geometry.volume_shape)
        return maps[0] if len(maps) == 1 else dict(zip(self.outputs, maps, strict=True))

    def data_fit(self, scan: Scan, projector: Projector) -> WeightedFit:
        return WeightedFit(scan.projections, projector.for_geometry(scan.geometry), self.scale_per_mm)

    def flattened_fit(self, coarse: Scan, projector: Projector) -> WeightedFit:
        """For a volume in which the paddle is flat, as the coarse stage's networks expect it."""
        projector = projector.for_geometry(coarse.geometry)
        flattened = (
            projector if coarse.paddle.is_flat else FlattenedProjector(projector, coarse.paddle, coarse.projections)
        )
        return WeightedFit(coarse.projections, flattened, self.scale_per_mm)

    def coarse_mm(self, geometry: Geometry) -> tuple[float, float]:
        """About how large the coarse pixels and voxels are in y and x. Voxels are not narrowed beyond a pixel."""
        most = max(COARSE_MM / geometry.pixel_mm[1], 1) if self.narrows_voxels else 1
        return COARSE_MM, COARSE_MM / min(narrowing(geometry.arc_deg), most)

    def coarse_field(self, scan: Scan) -> Scan:
        """The whole breast in coarse pixels and voxels, in slices that end at the paddle."""
        scan = replace(self.pad_and_inpaint(scan.whole).scan if scan.whole else scan, blank_counts=None)
        geometry, grid = scan.geometry, scan.geometry.grid
        depth, wanted_mm = min(float(scan.thickness_mm or np.inf), grid.size_mm[0]), self.coarse_mm(geometry)
        voxel_mm = [depth / _slice_count(depth), *map(_coarse_width_mm, grid.voxel_mm[1:], wanted_mm)]
        shape = _slice_count(depth), *np.ceil(grid.size_mm[1:] / voxel_mm[1:] - 1e-6)
        # Rows that are much shorter than a voxel would leave a bright line along the chest wall.
        rows = max(voxel_mm[1] / geometry.pixel_mm[0], 1) if self.narrows_voxels else None
        scan = scan.with_binned_detector(max(round(wanted_mm[1] / geometry.pixel_mm[1]), 1), rows)
        geometry = scan.geometry.with_grid(Grid.from_corner(shape, voxel_mm, grid.low_mm))
        return replace(scan, geometry=geometry, thickness_mm=None, label=None)

    def possible_tissue(self, fit: WeightedFit) -> Tensor:
        """(y, x): the columns of voxels that may hold tissue."""
        return fit.hull.sum(0) > 1.5

    def coarse_scan(self, scan: Scan, projector: Projector) -> Scan:
        """`coarse_field`, cropped to the breast."""
        scan = self.coarse_field(scan)
        grid = scan.geometry.grid
        tissue = self.possible_tissue(self.data_fit(replace(scan, projections=scan.projections.detach()), projector))
        for axis in (1, 2):
            found = tissue.any(2 - axis).nonzero()[:, 0].tolist() or [0]
            margin = round(_MARGIN_MM / grid.voxel_mm[axis])
            start, stop = max(found[0] - margin, 0), min(found[-1] + 1 + margin, grid.shape[axis])
            grid = grid.crop(axis, start, stop + (stop - start) % 2)
        return _cropped_to(scan, grid)

    def coarse_estimates(self, coarse: Scan, projector: Projector) -> CoarseEstimates:
        grids = [_shifted(coarse.geometry.grid, shift) for shift in self.grid_shifts]
        fits = (self.flattened_fit(_cropped_to(coarse, grid), projector) for grid in grids)
        return [(torch.stack(self.coarse(fit, n % 2 == 1)), grids[n]) for n, fit in enumerate(fits)]

    def _reconstruct(self, scan: Scan, projector: Projector) -> Tensor:
        """(output, z, y, x) for one scan."""
        grid, coarse = scan.geometry.grid, self.coarse_scan(scan, projector)
        box = coarse.geometry.grid
        if self.training:
            volume = self.coarse(self.flattened_fit(coarse, projector))[0] * self.scale_per_mm
            return resample(*unflattened(volume, box, scan.paddle), grid, "linear")[None] * scan.under_paddle()
        estimates = [unflattened(*each, scan.paddle) for each in self.coarse_estimates(coarse, projector)]
        first = np.floor(grid.index_of(box.low_mm) + 0.501).astype(int).clip(0)
        high_mm = box.high_mm + np.array([scan.paddle.room_mm, 0, 0])
        stop = np.minimum(np.ceil(grid.index_of(high_mm) + 0.499), grid.shape).astype(int)
        result = scan.projections.new_zeros(len(self.outputs), *grid.shape)
        if (stop <= first).any():
            return result
        fine = _cropped_to(scan, Grid.from_corner(stop - first, grid.voxel_mm, grid.point_at(first - 0.5)))

        @torch.no_grad()
        def refined(band: Band | None, rows: slice) -> dict[str, Tensor]:
            part = fine.select_band(band) if band else fine
            maps = self.refine(part, projector.for_geometry(part.geometry), estimates, rows)
            return {"all": maps.mul_(self.scale_per_mm)}

        count, shape = math.ceil(fine.geometry.grid.voxels / self.band_voxels), fine.geometry.volume_shape
        breast = result[(slice(None), *map(slice, first, stop))]
        if count > 1 and Bands.possible(fine.geometry):
            bands = banding.cut(Bands(fine.geometry), min(count, max(shape[1] // 24, 1)))
            for span, band in (bands[index] for index in counted(len(bands))):
                rows = slice(span.start - band.voxels.start, span.stop - band.voxels.start)
                banding.join(shape[1], [(span, band)], partial(refined, rows=rows), {"all": breast})
        else:
            breast.copy_(refined(None, slice(0, shape[1]))["all"])
        self.reconcile(breast, fine, coarse, projector, estimates)
        return result


def _shifted(grid: Grid, shift: tuple[float, float]) -> Grid:
    """The grid moved back by so many voxels in y and x, with two more, so that it still holds all that it did."""
    offset = np.array([0, *shift])
    return Grid.from_corner(grid.shape + 2 * (offset > 0), grid.voxel_mm, grid.low_mm - offset * grid.voxel_mm)


def _slice_count(depth_mm: float) -> int:
    """Thin breasts get thinner slices, since their skin counts for more."""
    return 4 * round((16 + 0.38 * depth_mm) / 4)


def narrowing(arc_deg: float) -> float:
    """How many times narrower a coarse voxel is in x than in y: from 2 at 15° to 1 at 60°.

    Depth shows only in how far an edge moves between the views. Over 15°, the top of a 7 mm mass moves 0.9 mm against
    its middle, which voxels 1.2 mm wide would hide.
    """
    return math.sqrt(60 / min(max(arc_deg, 15), 60))


def _coarse_width_mm(width_mm: float, wanted_mm: float) -> float:
    """A whole number of the scan's voxels, if that comes near enough to the wanted width."""
    joined = width_mm * max(round(wanted_mm / width_mm), 1)
    return joined if 1 / 1.21 < joined / wanted_mm < 1.21 else wanted_mm


def _cropped_to(scan: Scan, grid: Grid) -> Scan:
    """The scan on another grid, without the pixels that lie far from its shadow."""
    scan = replace(scan, geometry=scan.geometry.with_grid(grid))
    rows, cols = scan.geometry.shadow(_MARGIN_MM)
    return with_columns(scan.select_rows(rows.start, rows.stop), cols.start, cols.stop)
