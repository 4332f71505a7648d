"""Estimating how noisy a scan or a volume is."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.detection import filter_views, readout_variance, transfer_function

_SAMPLES = 2**20
_COARSEST_MM = 2.0  # in wider pixels, the slope of scatter would pass for noise


def _in_breast(values: Tensor) -> Tensor:
    sample = values.flatten()[:: max(values.numel() // _SAMPLES, 1) | 1]
    return values >= 0.5 * sample.float().quantile(0.95)


def _finest_detail(images: Tensor) -> Tensor:
    """Second differences along the last two axes, where long enough, scaled to keep white noise's variance."""
    for dim in (-2, -1):
        if images.shape[dim] > 2:
            images = images.diff(n=2, dim=dim) / math.sqrt(6)
    return images


def _spread(images: Tensor, where: Tensor) -> float:
    for dim in (-2, -1):
        where = where.narrow(dim, 1, where.shape[dim] - 2) if where.shape[dim] > 2 else where
    detail = _finest_detail(images)[where]
    return MAD_TO_SIGMA * float(detail.abs().median()) if detail.numel() else 0.0


def noise_level(volume: Tensor) -> float:
    """The fine-grained noise within the slices of a breast (..., y, x), in 1/mm. A median makes it blind to edges."""
    slices = volume.detach().reshape(-1, *volume.shape[-2:])
    slices = slices[:: max(slices.numel() // (4 * _SAMPLES), 1)]
    return _spread(slices, _in_breast(slices))


def photons_from_noise(scan: Scan) -> float | None:
    """The photons a pixel that the noise in one scan's air implies. None if it has too little air, or no noise there.

    Pixels are first joined into cells about half a millimetre wide, which a detector's blur hardly reaches across.
    """
    geometry = scan.geometry
    side = max(round(0.5 / geometry.pixel_mm[1]), 1)
    cell = min(side, geometry.detector_shape[0]), side
    if geometry.pixel_mm[1] > _COARSEST_MM or geometry.detector_shape[1] < 16 * side:
        return None
    some = slice(None, None, 1 if geometry.is_2d else math.ceil(geometry.views / 3))
    views = scan.projections[some].detach().float()
    cells = functional.avg_pool2d(views if scan.valid is None else views.where(scan.valid[some], math.nan), cell)
    air = functional.avg_pool2d(cells, (1, 9), 1).abs() < 0.05
    detail = cells.diff(n=2)[..., 3:-3][air] / math.sqrt(6)
    sigma = MAD_TO_SIGMA * float(detail.abs().median()) if len(detail) >= 200 else 0.0
    return 1 / (sigma**2 * math.prod(cell)) if sigma > 1e-4 else None


def view_variances(scan: Scan) -> tuple[Tensor, Tensor]:
    """(view, 1, 1): the quantum and the readout variance of each view's line integrals, under the breast.

    They follow from the counts there. Where the blank counts are unknown, the views' own finest detail stands in.
    """
    views = scan.projections
    if scan.blank_counts is None:
        impulse = torch.zeros_like(views[0])
        impulse[len(impulse) // 2, impulse.shape[1] // 2] = 1
        response = _finest_detail(filter_views(impulse, transfer_function(scan.detector, scan.geometry))).norm()
        quantum = views.new_tensor([max(_spread(v, _in_breast(v)) / float(response), 1e-4) ** 2 for v in views])
        return quantum.view(-1, 1, 1), torch.zeros_like(quantum).view(-1, 1, 1)
    blank = torch.as_tensor(scan.blank_counts).to(views).expand_as(views)
    counts = torch.stack(
        [(air * (-view).exp())[_in_breast(view)].median() for air, view in zip(blank, views, strict=True)]
    )
    counts = counts.view(-1, 1, 1).nan_to_num(float(blank.max())).clamp(min=1)
    return 1 / counts, readout_variance(scan.detector, scan.geometry) / counts**2


def with_measured_noise(scan: Scan) -> Scan | None:
    """One scan whose blank counts and detector blur agree with the noise in its air. None if that cannot be measured.

    Files give counts in the detector's own units, and say nothing of how a scintillator correlates their noise.
    """
    photons, geometry = photons_from_noise(scan), scan.geometry
    if photons is None:
        return None
    some = slice(None, None, 1 if geometry.is_2d else math.ceil(geometry.views / 3))
    views = scan.projections[some].detach().float()
    is_lit = torch.ones_like(views, dtype=torch.bool) if scan.valid is None else scan.valid[some]
    air = functional.avg_pool2d(views.where(is_lit, math.nan), (1, 9), 1).abs() < 0.05
    near, far = ((views[..., 4:-4] - views.roll(lag, -1)[..., 4:-4])[air].abs().median() for lag in (1, 4))
    if not far > 0:
        return None
    correlation, detector = float(1 - (near / far) ** 2), scan.detector
    if correlation > 0.1 and detector.mtf is None and not detector.blur_sigma_pixels:
        sigmas, frequencies = np.linspace(0, 1.5, 76), np.linspace(-0.5, 0.5, 64, endpoint=False)
        powers = np.exp(-4 * np.pi**2 * np.outer(sigmas**2, frequencies**2))
        sigma = float(np.interp(correlation, powers @ np.cos(2 * np.pi * frequencies) / powers.sum(1), sigmas))
        detector = replace(detector, blur_sigma_pixels=sigma * geometry.binning)
    gain = transfer_function(detector, geometry.select_rows(0, min(geometry.detector_shape[0], 32)))
    photons = 2 * float(gain.square().mean()) / (MAD_TO_SIGMA * float(far)) ** 2
    blank = torch.as_tensor(1.0 if scan.blank_counts is None else scan.blank_counts)
    factor = photons / float(blank.expand_as(scan.projections)[some][..., 4:-4][air].median())
    if scan.blank_counts is not None and 0.7 < factor < 1.3:  # the stated counts are the more exact
        return replace(scan, detector=detector)
    return replace(scan, detector=detector, blank_counts=blank * factor if blank.ndim else float(blank) * factor)
