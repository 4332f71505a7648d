"""Fitting every view's source and detector to the shadows of beads whose centres are known."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Scan

_FEWEST = 6
_WIDEST_MM = 8.0  # of a shadow
_EXPECTED = np.array([10.0, 10, 10, 3, 3, 3, 0.02, 0.02, 0.02])
"""How far the source and the detector may lie from their nominal places in mm, and how far it may be turned in radians.
This settles what the beads cannot."""
_CENTROID_MM = 0.02  # the error of a shadow's centre


class BeadFit(NamedTuple):
    geometry: Geometry
    nominal_mm: np.ndarray
    fitted_mm: np.ndarray
    """(view, bead): how far each shadow lies from its predicted place on the detector. NaN if it was not found."""


def fit_to_beads(scan: Scan, beads_mm: np.ndarray) -> BeadFit:
    """The scan's geometry must be near enough to tell which shadow is whose."""
    geometry = scan.geometry
    if geometry.parallel or geometry.is_2d:
        raise InputError("A calibration with beads needs a cone beam and a detector with several rows.")
    if len(beads_mm) < _FEWEST or np.linalg.svd(beads_mm - beads_mm.mean(0))[1][2] < 2:
        raise InputError(f"A calibration needs at least {_FEWEST} beads that do not lie in one plane. Add more.")
    views = scan.projections if scan.valid is None else scan.projections * scan.valid
    predicted = geometry.pixel_of(beads_mm)
    seen = np.stack([_matched(_centroids(v.numpy(), geometry), at) for v, at in zip(views, predicted, strict=True)])
    if (counts := np.isfinite(seen[..., 0]).sum(1)).min() < _FEWEST:
        raise InputError(
            f"Only {counts.min()} of the {len(beads_mm)} beads were found near their places in view {counts.argmin()}, "
            f"and {_FEWEST} are needed. Check the beads' centres, which are (z, y, x) in mm, and geometry=."
        )
    vectors = [_fitted_view(geometry.select_views([n]), beads_mm, seen[n]) for n in range(geometry.views)]
    fitted = replace(geometry, vectors=np.stack(vectors))
    misses = (
        np.linalg.norm((each.pixel_of(beads_mm) - seen) * geometry.pixel_mm, axis=-1) for each in (geometry, fitted)
    )
    return BeadFit(fitted, *misses)


def _centroids(view: np.ndarray, geometry: Geometry) -> np.ndarray:
    """(shadow, 2): the rows and columns of the small, dense spots that lie wholly in the view."""
    smooth = scipy.ndimage.gaussian_filter(view, 1)
    excess = scipy.ndimage.white_tophat(smooth, max(round(_WIDEST_MM / geometry.pixel_mm[1]), 7))
    excess = (excess - 0.25 * excess.max()).clip(min=0)
    labels, count = scipy.ndimage.label(excess)
    whole = np.setdiff1d(np.arange(1, count + 1), [*labels[0], *labels[-1], *labels[:, 0], *labels[:, -1]])
    areas = np.bincount(labels.ravel())[whole]
    single = whole[areas < 1.4 * np.median(areas)] if len(whole) else whole  # a larger spot is two that overlap
    return np.reshape(scipy.ndimage.center_of_mass(excess, labels, single), (-1, 2))


def _matched(spots: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Each bead's spot, or NaN. The view may be shifted as a whole, so the shift that most pairs agree on comes out."""
    if not len(spots):
        return np.full(predicted.shape, np.nan)
    reach = 0.4 * np.median(scipy.spatial.KDTree(predicted).query(predicted, 2)[0][:, 1])
    shifts = (spots[:, None] - predicted).reshape(-1, 2)
    shifts = shifts[np.argsort(np.linalg.norm(shifts, axis=1))[: 4 * len(predicted)]]
    tree = scipy.spatial.KDTree(spots)
    best = shifts[np.argmin([tree.query(predicted + shift)[0].clip(max=reach).sum() for shift in shifts])]
    distances, nearest = tree.query(predicted + best, 2)
    is_clear = (distances[:, 0] < reach) & (distances[:, 1] > 2 * distances[:, 0])
    is_clear &= np.bincount(nearest[is_clear, 0], minlength=len(spots))[nearest[:, 0]] == 1
    return np.where(is_clear[:, None], spots[nearest[:, 0]], np.nan)


def _fitted_view(nominal: Geometry, beads_mm: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """One view's vectors (4, 3), by robust least squares. The pixels keep their size."""
    found = np.isfinite(seen[:, 0])
    start, expected, beads = (torch.tensor(each) for each in (nominal.vectors[0], _EXPECTED, beads_mm[found]))
    target = torch.from_numpy(seen[found] - (np.array(nominal.detector_shape) - 1) / 2)

    def vectors(change: Tensor) -> Tensor:
        source, center, turn = (change * expected).view(3, 3)
        rotation = torch.linalg.matrix_exp(torch.linalg.cross(torch.eye(3).to(turn), turn.expand(3, 3)))
        return torch.cat([start[:2] + torch.stack([source, center]), start[2:] @ rotation])

    def residuals(change: Tensor) -> Tensor:
        source, center, row_step, col_step = vectors(change)
        basis = torch.stack(torch.broadcast_tensors(row_step, col_step, beads - source), -1)
        pixels = torch.linalg.solve(basis, beads - center)[:, :2]
        return torch.cat([(pixels - target).flatten() * nominal.pixel_mm[1] / _CENTROID_MM, change])

    solution = scipy.optimize.least_squares(
        lambda change: residuals(torch.from_numpy(change)).numpy(),
        np.zeros(len(_EXPECTED)),
        lambda change: torch.func.jacrev(residuals)(torch.from_numpy(change)).numpy(),
        loss="soft_l1",
        f_scale=5,
    )
    return vectors(torch.from_numpy(solution.x)).numpy()
