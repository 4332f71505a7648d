"""The learned fine stage's inputs: what the data hold beyond the coarse volume, and how noisy they are."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.models.universal.weighted_fit import WeightedFit
from dbt_lightning.scan import Scan

COARSE, PRECONDITIONER, NOISE, DETAIL, HIGH_PASS, DISPARITY, CURVATURE = range(7)
"""The order of the maps."""

_FIT_STEPS = 3
_LEAST_PRECONDITIONER = 0.1  # in tissue, so that the data can add what the coarse stage ruled out
_HIGH_PASS_MM, _LEAST_HIGH_PASS_PIXELS = 0.2, 1.2  # the standard deviation of the blur that is subtracted
_SPECK_MM, _SURROUND_MM = 0.07, 0.3  # the standard deviations of the smallest specks' images, and of their background
_KINK_MM = 0.3
"""The coarse volume is interpolated linearly, and all views see its kinks along y at the same place. They would show
as stripes under the skin, so its projections are first blurred by this standard deviation.
"""
_NOISE_RANGE = (0.003, 30.0)


def evidence_maps(
    scan: Scan, fit: WeightedFit, coarse: Tensor, preconditioner: Tensor, unit_per_mm: float
) -> list[Tensor]:
    """Seven maps (z, y, x), in units of `unit_per_mm` where they have any.

    `DETAIL` is the change that a short fit to the data makes to the coarse volume. `HIGH_PASS` is the backprojection of
    the residual's finest detail, with each ray weighted by its counts, and `NOISE` is its standard deviation. The last
    two maps compare the first, middle and last thirds of the views in it. They vanish where an object is in focus.
    """
    projector, geometry = fit.projector, scan.geometry
    predicted = projector(coarse)
    step_sizes = torch.add(preconditioner, coarse.clamp(0.3, 1), alpha=_LEAST_PRECONDITIONER).mul_(fit.hull)
    detail = fit.explaining(fit.data - predicted, step_sizes, _FIT_STEPS)
    del step_sizes
    residual = fit.data - gaussian_blurred(predicted, [_KINK_MM / geometry.pixel_mm[0], 0])
    in_tissue = predicted * unit_per_mm > 0.3
    weights = predicted.mul_(-unit_per_mm).clamp_(-12, 0).exp_()
    if isinstance(scan.blank_counts, Tensor):  # only their ratios count, since files give them in any unit
        weights *= scan.blank_counts / scan.blank_counts.max()
    sigmas = [max(_HIGH_PASS_MM / size, _LEAST_HIGH_PASS_PIXELS) for size in geometry.pixel_mm]
    high_pass = residual.sub_(gaussian_blurred(residual, sigmas)).div_(geometry.voxel_mm[0])
    scale = robust_deviation(high_pass * weights.sqrt(), in_tissue)
    high_pass *= weights
    one_view = math.prod(geometry.voxel_mm) / math.prod(geometry.pixel_mm)  # about one view's ray length in a voxel
    per_weight = projector.adjoint(weights).add_(1e-6 * one_view).reciprocal_()
    thirds = []
    for views in np.array_split(np.argsort(geometry.angles_deg), 3):
        part = projector.for_geometry(geometry.select_views(views)) if len(views) else None
        thirds.append(part.adjoint(high_pass[views]).mul_(per_weight) if part else torch.zeros_like(coarse))
    first, middle, last = thirds
    disparity, outer = first - last, first.add_(last)
    total = torch.add(outer, middle, out=last)
    noise = per_weight.mul_(one_view * scale**2).sqrt_().clamp_(*_NOISE_RANGE)
    return [coarse, preconditioner, noise, detail, total, disparity, outer.sub_(middle, alpha=2)]


def speck_response(high_pass: Tensor, noise: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """(z, y, x): a filter that is matched to the smallest specks, with the same noise everywhere."""
    whitened, sizes = high_pass / noise, voxel_mm[1:]
    surround = gaussian_blurred(whitened, [max(_SURROUND_MM / size, _LEAST_HIGH_PASS_PIXELS) for size in sizes])
    return gaussian_blurred(whitened, [max(_SPECK_MM / size, 0.4) for size in sizes]).sub_(surround)


def gaussian_blurred(images: Tensor, sigmas: list[float]) -> Tensor:
    """(image, row, col) under a Gaussian with these standard deviations in pixels. The outermost pixels repeat."""
    for dim, sigma in zip((1, 2), sigmas, strict=True):
        if not sigma:
            continue
        reach, count = math.ceil(2.5 * sigma), images.shape[dim]
        taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
        padded = functional.pad(images, (0, 0, reach, reach) if dim == 1 else (reach, reach, 0, 0), "replicate")
        images = torch.zeros_like(images)
        for offset, tap in enumerate((taps / taps.sum()).tolist()):
            images.add_(padded.narrow(dim, offset, count), alpha=tap)
    return images


def robust_deviation(values: Tensor, where: Tensor) -> float:
    """From the median, which edges and calcifications barely move."""
    stride = values.numel() // 2**18 | 1
    sample, counted = values.flatten()[::stride], where.flatten()[::stride]
    return MAD_TO_SIGMA * float((sample[counted] if counted.any() else sample).abs().median())
