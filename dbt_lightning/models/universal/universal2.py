"""One model for any DBT scanner: the whole breast in coarse voxels first, and then bands of the scan's own voxels."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models import banding
from dbt_lightning.models.base import require_positive
from dbt_lightning.models.execution import Learned
from dbt_lightning.models.needs import completed_for
from dbt_lightning.models.progress import counted
from dbt_lightning.models.universal import detail_network, evidence, two_stage
from dbt_lightning.models.universal.coarse_stage import CoarseStage
from dbt_lightning.models.universal.detail_network import ALIGNMENT, HALO, DetailNetwork, slice_inputs
from dbt_lightning.models.universal.faint_detail import FaintDetail
from dbt_lightning.models.universal.fine_training import cut_patches, patch_loss
from dbt_lightning.models.universal.flattening import FlattenedProjector, unflattened
from dbt_lightning.models.universal.weighted_fit import WeightedFit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_THIN_TISSUE, _AIR = 0.15, 0.01  # a line integral, and an attenuation in units of fat's
_TILE_VOXELS = 2**17  # that the network works on at once, which keeps its layers in a CPU's cache
_LAST_STEPS = 3
_TOUCHING_MM, _DENSEST_TISSUE = 3.0, 2.4  # the latter in units of fat's attenuation
_ROOM_PRECONDITIONER = 0.3
_COARSE_VOLUMES, _BAND_VOLUMES = 80, 16  # float32 arrays of the coarse volume's and a band's size, held at once
_GRID_SHIFTS = (0.0, 0.0), (0.5, 0.5)
"""The coarse networks run on grids that are shifted by these voxels in y and x, and see the second one mirrored. Their
mean has none of the steps that a single grid leaves along the skin."""

Estimate = tuple[Tensor, Grid]
"""Maps (map, z, y, x) and their grid. The first map is the volume, and the second the last fit's preconditioner."""


class Universal2(Learned):
    """A coarse stage finds the whole breast's outline, depth and attenuation in voxels 1.2 mm wide, and a fine stage
    adds what the data show in the scan's own voxels.

    It returns the `volume` and its `uncertainty`, a standard deviation for each voxel. In training mode only the coarse
    stage runs, and its volume is resampled.

    Args:
        rounds: how often a coarse network and a fit to the data take turns.
        widths: the channels at each level of a coarse network, which is a U-Net.
        fine_widths: the channels at the three levels of the fine stage's U-Net.
        trains: the stage that training changes. The coarse one learns from breasts, and the fine one from patches.
    """

    training_hints: ClassVar = {
        "data": "clinical_breasts", "max_steps": 200, "lr": 0.003, "batch_size": 1, "reuse": 3, "loss": "log_mse",
    }  # fmt: skip
    takes_any_voxels = needs_whole_breast = True
    volumes_held = scans_held = 3.0
    band_voxels = 2**24
    """The voxels that the fine stage is given at once, apart from a band's margins."""

    def __init__(
        self,
        rounds: int = 4,
        widths: Sequence[int] = (8, 24, 40, 48, 48),
        scale_per_mm: float = 0.05,
        fine_widths: Sequence[int] = (16, 32, 48),
        trains: Literal["coarse", "fine"] = "coarse",
    ) -> None:
        super().__init__(scale_per_mm, False, None)
        require_positive(rounds=rounds, scale_per_mm=scale_per_mm)
        if not 2 <= len(widths) <= 8 or min(widths) < 1:
            raise InputError(f"model.widths must list 2 to 8 numbers of channels, not {list(widths)}.")
        if len(fine_widths) != 3 or min(fine_widths) < 1 or trains not in ("coarse", "fine"):
            raise InputError("model.fine_widths must list 3 numbers of channels, and model.trains be coarse or fine.")
        self.coarse = CoarseStage(rounds, widths)
        self.fine, self.trains_on_patches = DetailNetwork(list(fine_widths)), trains == "fine"
        (self.coarse if self.trains_on_patches else self.fine).requires_grad_(False)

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
        columns = np.prod(geometry.grid.size_mm[1:] / two_stage.coarse_mm(geometry))
        coarse = two_stage.slice_count(geometry.grid.size_mm[0]) * columns
        fine = min(geometry.grid.voxels, 1.6 * self.band_voxels if Bands.possible(geometry) else math.inf)
        held = self.volumes_held * geometry.grid.voxels + self.scans_held * math.prod(geometry.projection_shape)
        return 4 * (held + max(_COARSE_VOLUMES * float(coarse), _BAND_VOLUMES * fine))

    def forward(self, scan: Scan, projector: Projector) -> Tensor | dict[str, Tensor]:
        results = [self._reconstruct(replace(item, label=None), projector) for item in scan.singles()]
        stacked = results[0] if len(results) == 1 else torch.stack(results, 1)
        maps = stacked.view(len(stacked), *scan.projections.shape[:-3], *scan.geometry.volume_shape)
        return maps[0] if len(maps) == 1 else {"volume": maps[0], "uncertainty": maps[1]}

    def data_fit(self, scan: Scan, projector: Projector) -> WeightedFit:
        return WeightedFit(scan.projections, projector.for_geometry(scan.geometry), self.scale_per_mm)

    def flattened_fit(self, coarse: Scan, projector: Projector) -> WeightedFit:
        """For a volume in which the paddle is flat, as the coarse stage's networks expect it."""
        projector = projector.for_geometry(coarse.geometry)
        flattened = (
            projector if coarse.paddle.is_flat else FlattenedProjector(projector, coarse.paddle, coarse.projections)
        )
        return WeightedFit(coarse.projections, flattened, self.scale_per_mm)

    def coarse_scan(self, scan: Scan, projector: Projector) -> Scan:
        """The whole breast in coarse pixels and voxels, cropped to the columns that may hold tissue."""
        whole = completed_for(self, scan.whole).scan if scan.whole else scan
        field = two_stage.coarse_field(replace(whole, blank_counts=None))
        fit = self.data_fit(replace(field, projections=field.projections.detach()), projector)
        # The hull alone would count the air at the detector's edges, which too few views see to rule out.
        shadowed = fit.projector.adjoint((fit.data * self.scale_per_mm > _THIN_TISSUE).to(fit.data)) > 0
        return two_stage.cropped_to(field, two_stage.around((fit.hull * shadowed).sum(0) > 1.5, field.geometry.grid))

    def coarse_estimate(self, coarse: Scan, projector: Projector) -> Estimate:
        grids = [two_stage.shifted(coarse.geometry.grid, shift) for shift in _GRID_SHIFTS]
        fits = (self.flattened_fit(two_stage.cropped_to(coarse, grid), projector) for grid in grids)
        estimates = [(torch.stack(self.coarse(fit, n % 2 == 1)), grids[n]) for n, fit in enumerate(fits)]
        return two_stage.mean_on_half_voxels(estimates, coarse.geometry.grid)

    def _reconstruct(self, scan: Scan, projector: Projector) -> Tensor:
        """The volume and its uncertainty (map, z, y, x) for one scan."""
        grid, coarse = scan.geometry.grid, self.coarse_scan(scan, projector)
        box = coarse.geometry.grid
        if self.training:
            volume = self.coarse(self.flattened_fit(coarse, projector))[0] * self.scale_per_mm
            return resample(*unflattened(volume, box, scan.paddle), grid, "linear")[None] * scan.under_paddle()
        estimate = unflattened(*self.coarse_estimate(coarse, projector), scan.paddle)
        first = np.floor(grid.index_of(box.low_mm) + 0.501).astype(int).clip(0)
        high_mm = box.high_mm + np.array([scan.paddle.room_mm, 0, 0])
        stop = np.minimum(np.ceil(grid.index_of(high_mm) + 0.499), grid.shape).astype(int)
        result = scan.projections.new_zeros(2, *grid.shape)
        if (stop <= first).any():
            return result
        fine = two_stage.cropped_to(scan, Grid.from_corner(stop - first, grid.voxel_mm, grid.point_at(first - 0.5)))

        @torch.no_grad()
        def refined(band: Band | None, rows: slice) -> dict[str, Tensor]:
            part = fine.select_band(band) if band else fine
            maps = self.refine(part, projector.for_geometry(part.geometry), estimate, rows)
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
        self.reconcile(breast, fine, coarse, projector, estimate)
        return result

    def evidence(
        self, band: Scan, projector: Projector, estimate: Estimate
    ) -> tuple[list[Tensor], Tensor, Tensor | None]:
        """The fine stage's maps, the voxels that any ray meets, and those of `_room_above` if there are any."""
        fit, mask = self.data_fit(band, projector), band.under_paddle()
        coarse, preconditioner = resample(*estimate, band.geometry.grid, "linear").clone()
        room = _room_above(band, coarse) if band.paddle.room_mm else None
        fit.hull.mul_(mask if room is None else mask + room)
        if room is not None:
            preconditioner.masked_fill_(room, _ROOM_PRECONDITIONER)
        maps = evidence.evidence_maps(band, fit, coarse.mul_(mask), preconditioner, self.scale_per_mm)
        if room is not None:
            maps[evidence.COARSE].masked_fill_(room, 1.0)
        return maps, fit.per_coverage > 0, room

    def refine(self, band: Scan, projector: Projector, estimate: Estimate, rows: slice) -> Tensor:
        """The volume and its uncertainty for the `rows` of a band, in units of `scale_per_mm`.

        The network runs only on tiles that are near tissue. The rest is air, and certain.
        """
        maps, seen, room = self.evidence(band, projector, estimate)
        conditions, result = detail_network.conditions(band), maps[0].new_zeros(2, *band.geometry.volume_shape)
        top = max(rows.start - HALO, 0) // ALIGNMENT * ALIGNMENT
        down, kept = slice(top, rows.stop + HALO), slice(rows.start - top, rows.stop - top)
        step, count, finished = ALIGNMENT * 4, result.shape[-1], FaintDetail(maps, band.geometry.voxel_mm)
        tissue = (maps[evidence.COARSE][:, down].amax(1) > _AIR).cpu()
        for z, columns in enumerate(tissue):
            if not (found := columns.nonzero()[:, 0].tolist()):
                continue
            low, high = max(found[0] - step, 0) // ALIGNMENT * ALIGNMENT, min(found[-1] + step, count)
            most = max(_TILE_VOXELS // (rows.stop - top), 8 * HALO) if result.is_cpu else count
            width = step * math.ceil((high - low) / math.ceil((high - low) / most) / step)
            for start in range(low, high, width):
                first = max(start - HALO, 0)
                inputs = slice_inputs(maps, z, (down, slice(first, start + width + HALO)))
                tile = finished(self.fine(inputs[None], conditions[z, None])[0], inputs)
                # At the volume's sides the network takes its own padding for tissue, so air stays air.
                tile[0] *= (inputs[evidence.COARSE].add(inputs[evidence.DETAIL].relu()) / _AIR - 1).clamp_(0, 1)
                result[:, z, rows, start : start + width] = tile[:, kept, start - first : start - first + width]
        if room is not None:
            result[0].masked_fill_(room & (result[0] < _DENSEST_TISSUE), 0)
        return result.clamp_(min=0).mul_(seen)

    @torch.no_grad()
    def reconcile(self, maps: Tensor, fine: Scan, coarse: Scan, projector: Projector, estimate: Estimate) -> None:
        """Fit the volume to the data once more, in place and in coarse voxels.

        The fine stage sees one slice at a time, and rounds it toward pure fat and pure gland. Along a ray that can add
        up to a tenth more or less than was measured.
        """
        (volume, uncertainty), grid, box = maps, fine.geometry.grid, coarse.geometry.grid
        fit, mask = self.data_fit(coarse, projector), fine.under_paddle()
        fallback, preconditioner = (
            resample(*estimate, box) * replace(coarse, thickness_mm=float(box.size_mm[0])).under_paddle()
        )
        within = replace(fine, paddle=Paddle()).under_paddle()  # the coarse voxels end at the breast's highest point
        is_refined = uncertainty > 0  # elsewhere, as beside a band, the coarse volume stands in
        shown = resample(volume / (self.scale_per_mm * within.clamp(min=0.1)), grid, box)
        shown += (1 - resample(is_refined.to(volume), grid, box)) * fallback
        change = fit(shown, preconditioner, _LAST_STEPS)
        volume.addcmul_(resample(change * self.scale_per_mm, box, grid, "linear").mul_(mask), is_refined).clamp_(min=0)

    def patches_key(self) -> str:
        """What `patches` depends on: the coarse stage, which does not change while the fine one trains."""
        return hashlib.sha256(b"".join(p.numpy(force=True).tobytes() for p in self.coarse.parameters())).hexdigest()

    @torch.no_grad()
    def patches(
        self, scan: Scan, projector: Projector, count: int, size: int | None, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Inputs and labels to train the fine stage on."""
        maps, *_ = self.evidence(scan, projector, self.coarse_estimate(self.coarse_scan(scan, projector), projector))
        return cut_patches(scan, maps, count, size or 48, rng)

    def own_loss(self, inputs: Scan | Tensor, target: Tensor) -> Tensor | None:
        return None if isinstance(inputs, Scan) else patch_loss(self.fine, inputs, target, self.scale_per_mm)


def _room_above(band: Scan, coarse: Tensor) -> Tensor:
    """The voxels above an estimated paddle that may yet lie in the breast.

    The network finds calcifications only in tissue. So it is shown fat there, and only its calcifications are kept.
    """
    under = band.under_paddle()
    touches = (coarse * (under - band.under_paddle(-_TOUCHING_MM))).amax(0) > 0.5
    return (band.thickness_mask() > 0) & (under == 0) & touches
