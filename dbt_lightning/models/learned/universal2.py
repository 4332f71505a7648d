"""One model for any DBT scanner, whose fine stage is learned too, and which says where it guesses."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models.learned import detail_network, evidence
from dbt_lightning.models.learned.detail_network import ALIGNMENT, CHANNELS, HALO, DetailNetwork, slice_inputs
from dbt_lightning.models.learned.faint_detail import FaintDetail
from dbt_lightning.models.learned.informative_patches import free_of_calcium, informative_places
from dbt_lightning.models.learned.two_stage import CoarseEstimates, TwoStage
from dbt_lightning.models.learned.weighted_fit import WeightedFit
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_EXTENSION_MM = 12.0  # by which a breast is continued past the detector's edge
_CUT_TISSUE = 0.3  # the line integral above which an outermost row cuts through the breast
_THIN_TISSUE, _AIR = 0.15, 0.01  # a line integral, and an attenuation in units of fat's
_TILE_VOXELS = 2**17  # that the network works on at once, which keeps its layers in a CPU's cache
_LAST_STEPS = 3
_TOUCHING_MM, _DENSEST_TISSUE = 3.0, 2.4  # the latter in units of fat's attenuation
_ROOM_PRECONDITIONER = 0.3
_PATCH_BORDER = 3  # voxels at a patch's edges, which lack context and so do not count in the loss
_COVERAGE, _COVERING_DEVIATIONS = 0.9, 1.645
_FALSE_SPECK_WEIGHT, _UNSEEN_ERROR = 100.0, 0.15
"""Patches hold far more specks than breasts do, so a network that simply fitted them would take noise for specks. A
bright error away from any calcification therefore counts this much more, beyond a size that tissue's errors reach."""
_CONDITIONS_WEIGHT = "coarse.embedding.0.weight"


class Universal2(TwoStage):
    """The coarse stage of `Universal`, and a network that adds what the data show in the scan's own voxels.

    It returns the `volume` and its `uncertainty`, a standard deviation for each voxel.

    Args:
        fine_widths: the channels at the three levels of the fine stage's U-Net.
        trains: the stage that training changes. The coarse one learns from breasts, and the fine one from patches.
    """

    training_hints: ClassVar = TwoStage.training_hints | {"loss": "log_mse"}
    starts_from = ("universal",)
    outputs = ("volume", "uncertainty")
    volumes_held, band_volumes_held = 3.0, 16
    narrows_voxels, grid_shifts = True, ((0.0, 0.0), (0.5, 0.5))

    def __init__(
        self,
        rounds: int = 4,
        widths: Sequence[int] = (8, 24, 40, 48, 48),
        scale_per_mm: float = 0.05,
        fine_widths: Sequence[int] = (16, 32, 48),
        trains: Literal["coarse", "fine"] = "coarse",
    ) -> None:
        super().__init__(rounds, widths, scale_per_mm)
        if len(fine_widths) != 3 or min(fine_widths) < 1 or trains not in ("coarse", "fine"):
            raise InputError("model.fine_widths must list 3 numbers of channels, and model.trains be coarse or fine.")
        self.fine, self.trains_on_patches = DetailNetwork(list(fine_widths)), trains == "fine"
        (self.coarse if self.trains_on_patches else self.fine).requires_grad_(False)

    def adapted(self, weights: dict[str, Tensor], settings: Mapping[str, Any]) -> dict[str, Tensor]:
        """The first universal model has no fine stage, so that one keeps its random start. Nor is it told how narrow
        the voxels are, so that condition starts with no effect."""
        weights, key = self.fine.state_dict(prefix="fine.") | super().adapted(weights, settings), _CONDITIONS_WEIGHT
        if key in weights:
            weights[key] = functional.pad(weights[key], (0, self.coarse.conditions - weights[key].shape[1]))
        return weights

    def coarse_field(self, scan: Scan) -> Scan:
        return _extended_past_detector(super().coarse_field(scan))

    def possible_tissue(self, fit: WeightedFit) -> Tensor:
        """The hull alone would count the air at the detector's edges, which too few views see to rule out."""
        shadowed = fit.projector.adjoint((fit.data * self.scale_per_mm > _THIN_TISSUE).to(fit.data)) > 0
        return (fit.hull * shadowed).sum(0) > 1.5

    def coarse_estimates(self, coarse: Scan, projector: Projector) -> CoarseEstimates:
        """Their mean, on a grid of half voxels that has a centre wherever any of them has one."""
        estimates, box = super().coarse_estimates(coarse, projector), coarse.geometry.grid
        grid = Grid(
            np.multiply(box.shape, (1, 2, 2)) + np.array([0, 1, 1]), np.divide(box.voxel_mm, (1, 2, 2)), box.center_mm
        )
        padded = [(functional.pad(maps, (1, 1, 1, 1), "replicate"), _one_voxel_wider(its)) for maps, its in estimates]
        return [(torch.stack([resample(maps, its, grid, "linear") for maps, its in padded]).mean(0), grid)]

    def evidence(
        self, band: Scan, projector: Projector, estimates: CoarseEstimates
    ) -> tuple[list[Tensor], Tensor, Tensor | None]:
        """The fine stage's maps, the voxels that any ray meets, and those of `_room_above` if there are any."""
        fit, mask = self.data_fit(band, projector), band.under_paddle()
        coarse, preconditioner = resample(*estimates[0], band.geometry.grid, "linear").clone()
        room = _room_above(band, coarse) if band.paddle.room_mm else None
        fit.hull.mul_(mask if room is None else mask + room)
        if room is not None:
            preconditioner.masked_fill_(room, _ROOM_PRECONDITIONER)
        maps = evidence.evidence_maps(band, fit, coarse.mul_(mask), preconditioner, self.scale_per_mm)
        if room is not None:
            maps[evidence.COARSE].masked_fill_(room, 1.0)
        return maps, fit.per_coverage > 0, room

    def refine(self, band: Scan, projector: Projector, estimates: CoarseEstimates, rows: slice) -> Tensor:
        """The network runs only on tiles that are near tissue. The rest is air, and certain."""
        maps, seen, room = self.evidence(band, projector, estimates)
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
    def reconcile(
        self, maps: Tensor, fine: Scan, coarse: Scan, projector: Projector, estimates: CoarseEstimates
    ) -> None:
        """Fit the volume to the data once more, in coarse voxels.

        The fine stage sees one slice at a time, and rounds it toward pure fat and pure gland. Along a ray that can add
        up to a tenth more or less than was measured.
        """
        (volume, uncertainty), grid, box = maps, fine.geometry.grid, coarse.geometry.grid
        fit, mask = self.data_fit(coarse, projector), fine.under_paddle()
        estimate, preconditioner = (
            resample(*estimates[0], box) * replace(coarse, thickness_mm=float(box.size_mm[0])).under_paddle()
        )
        within = replace(fine, paddle=Paddle()).under_paddle()  # the coarse voxels end at the breast's highest point
        is_refined = uncertainty > 0  # elsewhere, as beside a band, the coarse volume stands in
        shown = resample(volume / (self.scale_per_mm * within.clamp(min=0.1)), grid, box)
        shown += (1 - resample(is_refined.to(volume), grid, box)) * estimate
        change = fit(shown, preconditioner, _LAST_STEPS)
        volume.addcmul_(resample(change * self.scale_per_mm, box, grid, "linear").mul_(mask), is_refined).clamp_(min=0)

    @cached_property
    def patches_key(self) -> str:
        """What `patches` depends on: the coarse stage, which does not change while the fine one trains."""
        return hashlib.sha256(b"".join(p.numpy(force=True).tobytes() for p in self.coarse.parameters())).hexdigest()

    @torch.no_grad()
    def patches(
        self, scan: Scan, projector: Projector, count: int, size: int | None, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """Inputs and labels to train the fine stage on.

        The inputs' last channel holds the conditions in its first row. The labels' second says where no speck may show.
        """
        assert scan.label is not None
        estimates = self.coarse_estimates(self.coarse_scan(scan, projector), projector)
        maps, *_ = self.evidence(scan, projector, estimates)
        conditions, side, free = detail_network.conditions(scan), size or 48, free_of_calcium(scan)
        inputs = torch.zeros(count, len(CHANNELS) + 1, side, side, dtype=torch.float16)
        labels = torch.zeros(count, 2, side, side, dtype=torch.float16)
        inputs[:, evidence.NOISE] = 1
        for index, (z, rows, cols) in enumerate(informative_places(scan, maps, free, count, side, rng)):
            patch = slice_inputs(maps, z, (rows, cols))
            high, wide = patch.shape[1:]  # a small volume is padded with air
            inputs[index, :-1, :high, :wide] = patch
            labels[index, :, :high, :wide] = torch.stack([scan.label[z, rows, cols], free[z, rows, cols]])
            inputs[index, -1, 0, : conditions.shape[1]] = conditions[z]
        return inputs, labels

    def own_loss(self, inputs: Any, target: Tensor) -> Tensor | None:
        """The fine stage's loss on patches. Its uncertainty learns the 90th percentile of the error."""
        if isinstance(inputs, Scan):
            return None
        maps, conditions = inputs[:, :-1], inputs[:, -1, 0, : detail_network.CONDITIONS]
        if self.training:
            maps, conditions, target = _mirrored(maps, conditions, target)
        tissue, calcification, deviation = self.fine(maps, conditions).split(1, 1)
        label, free = target.split(1, 1)
        error = compressed(tissue + calcification) - compressed(label / self.scale_per_mm)
        fine_error = error - functional.avg_pool2d(error, 5, 1, 2)
        excess = error.detach().abs() - _COVERING_DEVIATIONS * deviation
        pinball = torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess)
        inner: Any = ..., slice(_PATCH_BORDER, -_PATCH_BORDER), slice(_PATCH_BORDER, -_PATCH_BORDER)
        # Fine detail counts more, and the root keeps a large calcification from outweighing many faint ones.
        false_specks = (fine_error - _UNSEEN_ERROR).relu().square() * free
        squared = (error.square() + 5 * fine_error.square() + _FALSE_SPECK_WEIGHT * false_specks)[inner].mean((1, 2, 3))
        return (squared + 0.003).sqrt().mean() + 0.3 * pinball[inner].mean()


def _room_above(band: Scan, coarse: Tensor) -> Tensor:
    """The voxels above an estimated paddle that may yet lie in the breast.

    The network finds calcifications only in tissue. So it is shown fat there, and only its calcifications are kept.
    """
    under = band.under_paddle()
    touches = (coarse * (under - band.under_paddle(-_TOUCHING_MM))).amax(0) > 0.5
    return (band.thickness_mask() > 0) & (under == 0) & touches


def compressed(values: Tensor) -> Tensor:
    """Tissue stays as it is, and a calcification's attenuation grows only as a logarithm."""
    return values.clamp(max=2) + (values - 2).clamp(min=0).log1p()


def _mirrored(maps: Tensor, conditions: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The patches mirrored at random along z, y and x. Along z or x, that also reverses the order of the views."""
    along_z, along_y, along_x = (torch.rand(3) < 0.5).tolist()
    dims = [-2] * along_y + [-1] * along_x
    order = [CHANNELS.index((name, -offset if along_z else offset)) for name, offset in CHANNELS]
    maps = maps[:, order].flip(dims)
    maps[:, evidence.DISPARITY] *= -1 if along_z != along_x else 1
    return maps, conditions[:, [1, 0, *range(2, conditions.shape[1])]] if along_z else conditions, target.flip(dims)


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
