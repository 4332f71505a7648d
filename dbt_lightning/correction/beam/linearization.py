"""Correcting a real beam's scan: take the scatter out, then linearise to the reference energy."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning._warnings import collecting, warn
from dbt_lightning.errors import InputError
from dbt_lightning.physics.beam import MOST_LINE_INTEGRAL, Beam, look_up, reference_kev
from dbt_lightning.physics.cells import Cells, on_plane, view_groups
from dbt_lightning.physics.scatter import ScatterModel, Setting
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

_ITERATIONS = 6
_LEAST_PRIMARY = 0.05  # of the signal, where noise or too high an estimate would leave none
_TYPICAL_GLAND, _RIM_GLAND = 0.3, 0.1
_LONGEST = np.linspace(0.4, 1.8, 8)  # a ray's path between the plates, over the breast's thickness
_AIR_LEVELS = (0.7, 1.3)  # what air can read against a flat field that was taken without the paddle
_LEAST_AIR = 0.02  # of a view


class Linearisation:
    """From a primary's negative logarithm to the line integral at the reference energy.

    Fat and gland harden the beam differently, and the breast's thickness tells them apart: a ray's path is that
    between the plates, or if the ray is too bright for that, the path of a nearly fatty rim. With no thickness known,
    the tissue is taken as 30% gland.
    """

    def __init__(self, beam: Beam, thickness_mm: float | None) -> None:
        self.thickness_mm = thickness_mm or math.inf
        self.tissue_per_mm = beam.mixture_per_mm(_RIM_GLAND if thickness_mm else _TYPICAL_GLAND)
        depths, wanted = (
            np.maximum(np.linspace(0, 1, count) ** 2 * most, 1e-4)
            for count, most in ((129, 3 * MOST_LINE_INTEGRAL), (257, MOST_LINE_INTEGRAL))
        )
        tables = []
        for longest in self.thickness_mm * _LONGEST:
            known = np.union1d(depths, [min(longest * self.tissue_per_mm, depths[-1])])
            measured = beam.logarithm(known, np.minimum(known / self.tissue_per_mm, longest))
            ratio = np.interp(wanted, measured, known / measured)
            tables.append([ratio, np.gradient(ratio * wanted, wanted)])
        self.tables = np.moveaxis(np.array(tables), 0, -1)

    def __call__(self, logarithm: Tensor, longest: Tensor) -> tuple[Tensor, Tensor]:
        """The line integrals, and their slope against `logarithm`. `longest` is in units of the thickness."""
        down = (logarithm.clamp(min=0) / MOST_LINE_INTEGRAL).sqrt_()
        ratio, slope = look_up(self.tables, down, (longest - _LONGEST[0]) / np.ptp(_LONGEST))
        return ratio * logarithm, slope

    def paths_mm(self, logarithm: Tensor, longest: Tensor) -> Tensor:
        return torch.minimum(self(logarithm, longest)[0] / self.tissue_per_mm, self.thickness_mm * longest)


@dataclass(frozen=True, eq=False)
class Correction:
    """What one scan needs. It also serves that scan's bands, and other draws of its noise."""

    beam: Beam
    linearisation: Linearisation
    cells: Cells
    longest: Tensor
    """(view, row, col) on the cells: the path between the plates, over the thickness."""
    setting: Setting
    scatter: Tensor
    """(view, row, col) on the cells, as a share of the primary in air."""
    air: Tensor
    """(view, 1, 1): the primary in air, as a share of the blank. A blank that was measured holds some scatter."""
    scatter_ratio: float
    """Scatter over primary, under the breast."""
    readout_factor: float
    spill: float | None = None
    """The scatter that the air beside the breast shows, over what is assumed there. None if the views do not show
    it."""

    @classmethod
    def estimate(cls, scan: Scan, xray: XRay) -> "Correction":
        """For one scan of the whole field, and a completed tube."""
        geometry, ct = scan.geometry, scan.geometry.is_ct
        if geometry.parallel and xray.scatter:
            raise InputError("Scatter needs a point source, and this scan has a parallel beam. Add xray.scatter=false.")
        beam, cells = Beam.of(xray, ct), Cells.over(geometry)
        thickness = None if ct or scan.thickness_mm is None else float(scan.thickness_mm)
        linearisation = Linearisation(beam, thickness)
        signal, lit = _on_cells(scan, cells)
        tops = paddle_heights(scan, cells) if thickness else torch.ones_like(signal)
        longest, usual_top = cells.secants * tops, float(tops[signal <= 2 * signal.quantile(0.02)].median())
        primary, air = signal, signal.new_ones(len(signal), 1, 1)

        def setting_for(paths: Tensor) -> Setting:
            if thickness:
                return Setting.of(beam, cells, thickness * usual_top)
            return Setting.of(beam, cells, _highest(paths if ct else paths / cells.secants, 0.02))

        scatter, model = torch.zeros_like(signal), None
        for _ in range(_ITERATIONS if xray.scatter else 1):
            paths = linearisation.paths_mm(-primary.log(), longest)
            if model is None or thickness is None:
                setting = setting_for(paths)
                model = ScatterModel(cells, setting, ct) if xray.scatter else None
            if model is not None:
                scatter = model(-primary.log(), paths, lit) * xray.scatter_scale
            air = _air_level((signal - air * scatter) * (lit > 0.5))
            # A full step would overshoot: more primary makes more scatter, which leaves less primary.
            step = (signal / air - scatter - primary) / (1 + 0.4 * (scatter / primary).clamp(max=2.5))
            primary = torch.maximum(primary + step, _LEAST_PRIMARY * signal).where(lit > 0, 1)

        under = paths >= 0.7 * _highest(paths, 0.02)
        ratio = float((scatter / primary)[under].median())
        slope = float(linearisation(-primary.log(), longest)[1][under].median())
        degree = 2 if math.prod(np.shape(scan.blank_counts)[-2:]) > 1 else 1  # type: ignore[arg-type]
        spill = _spill(signal / air, scatter, primary, lit, degree) if xray.scatter and not ct else None
        return cls(beam, linearisation, cells, longest, setting, scatter, air, ratio, 1 / (slope * (1 + ratio)), spill)

    def __call__(self, scan: Scan) -> Scan:
        """The corrected scan.

        Its blank counts are those for which blank · exp(-line integral) is one over each pixel's variance, as for a
        Poisson count. Scatter's noise stays when its mean is gone, so under the breast they are lower than in air.
        """
        geometry, projections = scan.geometry, torch.empty_like(scan.projections)
        weights = None if scan.blank_counts is None else torch.empty_like(projections)
        first = 0
        for views in view_groups(scan.projections):
            part, first = slice(first, first + len(views)), first + len(views)
            coarse = torch.stack([self.scatter[part], self.longest[part]]).to(views)
            scatter, longest = self.cells.spread(coarse, geometry)
            air = self.air[part].to(views)
            views = views if scan.valid is None else views.where(scan.valid[part], 0)
            signal = views.clamp(max=2 * MOST_LINE_INTEGRAL).neg_().exp_().div_(air)
            primary = torch.maximum(signal - scatter, _LEAST_PRIMARY * signal)
            projections[part], slope = self.linearisation(-primary.log(), longest)
            if weights is not None:
                # Where hardly a photon arrives, the reading itself says little about its variance.
                share = (primary / signal).div_(slope).square_()
                weights[part] = share.mul_(air).mul_((projections[part] + signal.log()).clamp_(max=8).exp_())
        if weights is not None:
            weights *= torch.as_tensor(scan.blank_counts).to(weights)
        detector = replace(scan.detector, readout_photons=scan.detector.readout_photons * self.readout_factor)
        return replace(scan, projections=projections, blank_counts=weights, detector=detector, corrected=True)

    def __str__(self) -> str:
        xray, air = self.beam.xray, float(self.air.mean())
        steps = [
            f"removed scatter, {self.scatter_ratio:.2f} of the primary under the breast" if xray.scatter else "",
            f"took air as {air:.3f} of the blank" if abs(air - 1) > 0.005 else "",
            f"linearised to {reference_kev(self.beam.ct):g} keV",
        ]
        return f"Corrected for {xray}: {'; '.join(step for step in steps if step)}."


def paddle_heights(scan: Scan, cells: Cells) -> Tensor:
    """(view, row, col): the height of the breast's top where each cell's ray enters it, over the scan's thickness."""
    if scan.paddle.is_flat or scan.thickness_mm is None:
        return torch.ones_like(cells.secants)
    geometry, thickness = cells.geometry, float(scan.thickness_mm)
    places = on_plane(geometry, scan.geometry.grid.low_mm[0] + thickness, *map(np.arange, geometry.detector_shape))
    return (
        torch.from_numpy(1 - scan.paddle.drop_mm(places[..., 1], places[..., 2]) / thickness)
        .float()
        .clamp(min=_LONGEST[0])
    )


def _on_cells(scan: Scan, cells: Cells) -> tuple[Tensor, Tensor]:
    """The mean signal of each cell's valid pixels, or air's if it has none, and their share of the cell."""

    def means(values: Iterable[Tensor]) -> Tensor:
        return torch.cat([cells.mean(views, scan.geometry).cpu() for views in values])

    signals = (views.float().neg().exp_() for views in view_groups(scan.projections))
    if scan.valid is None:
        signal = means(signals)
        lit = torch.ones_like(signal)
    else:
        masks = view_groups(scan.valid)
        lit = means(mask.float() for mask in masks)
        signal = means(views.where(mask, 0) for views, mask in zip(signals, masks, strict=True)) / lit
    return signal.where(lit > 0, 1).clamp(min=math.exp(-MOST_LINE_INTEGRAL)), lit


def _spill(signal: Tensor, scatter: Tensor, primary: Tensor, lit: Tensor, degree: int) -> float | None:
    """The slope of the air's signal against the assumed scatter, which falls off with the distance from the breast.

    A polynomial of this degree is fitted beside it, for what the blank leaves of the heel effect.
    """
    signal, scatter, shadow = signal.mean(0), scatter.mean(0), ((primary < 0.8) | (lit < 1)).any(0, keepdim=True)
    air = functional.max_pool2d(shadow.float(), 3, 1, 1)[0] == 0
    if air.sum() < 60:
        return None
    down, across = (air.nonzero() / torch.tensor(air.shape) - 0.5).numpy().T
    powers = [(a, b) for a in range(degree + 1) for b in range(degree + 1 - a)]
    design = np.column_stack([scatter[air], *(down**a * across**b for a, b in powers)])
    terms, squares, rank, _ = np.linalg.lstsq(design, signal[air].numpy())
    if rank < design.shape[1]:
        return None
    error = math.sqrt(squares[0] * np.linalg.inv(design.T @ design)[0, 0] / len(design))
    return float(terms[0]) if error < 0.05 * max(terms[0], 1) else None


def _highest(values: Tensor, share: float) -> float:
    """The value that this share of them exceeds."""
    return float(values.flatten().kthvalue(max(round(values.numel() * (1 - share)), 1)).values)


def _air_level(primary: Tensor) -> Tensor:
    """(view, 1, 1). A view that shows no air takes the others' level, and 1 if none does."""
    views = primary.flatten(1)
    top = views.kthvalue(max(round(views.shape[1] * (1 - _LEAST_AIR / 2)), 1), dim=1, keepdim=True).values
    plateau = (views - top).abs() < 0.03 * top
    levels = views.where(plateau, math.nan).nanmedian(1).values
    seen = (plateau.float().mean(1) >= _LEAST_AIR) & (levels > _AIR_LEVELS[0]) & (levels < _AIR_LEVELS[1])
    return levels.where(seen, levels[seen].median() if seen.any() else 1.0).view(-1, 1, 1)


@torch.no_grad()
def correct(scan: Scan, xray: XRay | None = None) -> Scan:
    """The scan as an ideal beam would have made it, at 20 keV for DBT and 35 keV for CT. It logs what it did.

    `xray` replaces the tube that the scan records. A scan of an ideal or an unknown beam, or one that is corrected
    already, is returned as it is. Give the whole field, not a band: scatter comes from all of the breast.
    """
    xray = xray or scan.xray
    if xray is None or xray.is_ideal or scan.corrected:
        return scan
    if scan.projections.ndim != 3:
        raise InputError("A batch cannot be corrected at once. Correct each of `scan.unbind()`.")
    ct = scan.geometry.is_ct
    xray = xray.completed(None if scan.thickness_mm is None else float(scan.thickness_mm), ct)
    correction = Correction.estimate(scan, xray)
    log.info(str(correction))
    with collecting(scan.warnings) as warnings:
        if xray.scatter and (outside := correction.setting.outside_fit(ct)):
            warn(f"The scatter model is used beyond its fit, so attenuation may be off: {'; '.join(outside)}.")
    if not ct and scan.thickness_mm is None:
        log.info("With no thickness known, the correction takes all tissue as 30% gland. thickness_mm= makes it finer.")
    return correction(replace(scan, xray=xray, warnings=tuple(warnings)))
