"""Estimating how noisy a scan or a volume is."""

import math

import torch
from torch import Tensor

from dbt_lightning.scan import Scan
from dbt_lightning.simulation.detection import filter_views, readout_variance, transfer_function

_MAD_TO_SIGMA = 1.4826
_SAMPLES = 2**20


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
    return _MAD_TO_SIGMA * float(detail.abs().median()) if detail.numel() else 0.0


def noise_level(volume: Tensor) -> float:
    """The fine-grained noise within the slices of a breast (..., y, x), in 1/mm. A median makes it blind to edges."""
    slices = volume.detach().reshape(-1, *volume.shape[-2:])
    slices = slices[:: max(slices.numel() // (4 * _SAMPLES), 1)]
    return _spread(slices, _in_breast(slices))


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
