"""Zingers: pixels that a stray photon struck directly, and that read far too bright in one view."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from dbt_lightning.correction.counts.conversion import MAD_TO_SIGMA
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)

_LEAST_DROP, _DEVIATIONS = 0.15, 7.0  # of the line integral
_ANATOMY_PER_MM = 0.4  # wide pixels differ more from their neighbours
_REACH = 5
_RINGS = torch.tensor(
    [(r * down, r * across) for r in (2, _REACH) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
)
_MOST_SHARE = 1e-3  # of a view. More of them are the object's own pattern


def without_zingers(scan: Scan) -> Scan:
    """One scan in which the pixels that are far brighter than all around them have their surroundings' value.

    A calcification is darker than its surroundings, so it is never taken for one.
    """
    if min(scan.geometry.detector_shape) < 4 * _REACH:
        return scan
    projections, count = scan.projections, 0
    least = _LEAST_DROP + _ANATOMY_PER_MM * scan.geometry.pixel_mm[1]
    for index, view in enumerate(scan.projections.detach()):
        row, col, values = _zingers(view.float(), None if scan.valid is None else scan.valid[index], least)
        if 0 < len(row) < max(_MOST_SHARE * view.numel(), 20):
            projections = projections if count else projections.clone()
            projections[index, row, col], count = values.to(projections), count + len(row)
    if count:
        log.info(f"Filled {count:,} zinger pixel(s), which are far brighter than their neighbours in one view.")
    return replace(scan, projections=projections) if count else scan


def _zingers(view: Tensor, valid: Tensor | None, least: float) -> tuple[Tensor, Tensor, Tensor]:
    drop = torch.minimum(view[:, :-4], view[:, 4:]).sub_(view[:, 2:-2])
    row, col = (drop > least).nonzero().unbind(1)
    col += 2
    if not len(row):
        return row, col, view[row, col]
    # The variance of a line integral grows as its exponential, and faster where scatter has been taken out.
    sample = view[:: max(len(view) // 64, 1)]
    dark = sample[:, 1:-1] > 0.5 * sample.flatten()[::7].quantile(0.95)
    scaled = sample.diff(2).abs() * (sample[:, 1:-1] / -2).exp()
    scale = MAD_TO_SIGMA * float(scaled[dark].median() if dark.any() else scaled.median()) / 6**0.5
    rings = _RINGS.to(view.device)
    at = (row[:, None] + rings[:, 0]).clamp(0, len(view) - 1), (col[:, None] + rings[:, 1]).clamp(0, view.shape[1] - 1)
    around = view[at].sort().values
    usual = view[at][:, :8].median(1).values
    # Near the border one of the pixels around may be the zinger itself.
    limit = (_DEVIATIONS * scale * (usual.clamp(max=20) / 2).exp()).clamp(min=least)
    is_struck = (usual - view[row, col] > limit) & (around[:, 2] - view[row, col] > 0.7 * limit)
    is_struck &= True if valid is None else valid[row, col] & valid[at].all(1)
    return row[is_struck], col[is_struck], usual[is_struck]
