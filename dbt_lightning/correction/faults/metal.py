"""Metal: finding its shadows, and separating each piece from the tissue around it.

No method reconstructs metal exactly, and what it misses digs holes into the tissue above and below. So each piece is
fitted by itself, within its own outline, and the tissue is interpolated behind it. A calcification that the beam
penetrates stays in the views, and so does the detail above and below it.
"""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.faults.dense_bodies import bodies
from dbt_lightning.correction.field.invalid_pixels import bridged
from dbt_lightning.dense_object import DenseObject
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_DENSE, _DENSE_IN_CT = 1.5, 2.5  # line integrals above the surroundings. A calcification of 1 mm has 0.9
_WIDEST_MM, _CELL_MM = 7.0, 1.0
_OUTLINE = 0.25  # the line integral above the surroundings at which an object's shadow ends
_STARVED = 4.6  # above the surroundings: such a ray keeps 1% of their photons, and reads mostly scatter and noise
_FLOOR = 2.5  # the least excess at which scatter can flatten a shadow
_CALCIUM_PER_MM, _WIRE_MM = 2.0, 1.2  # hydroxyapatite at 20 keV. Calcium that is thinner casts no such shadow
_ITERATIONS = 40


def without_shadows(scan: Scan) -> Scan | None:
    """One scan with tissue interpolated across the shadows of dense objects. None unless most views show one."""
    geometry = scan.geometry
    if min(geometry.detector_shape) < 16 or geometry.views < 3:
        return None
    factor = int(np.clip(round(_CELL_MM / geometry.pixel_mm[1]), 1, min(geometry.detector_shape) // 4))
    threshold, window = _DENSE_IN_CT if geometry.is_ct else _DENSE, round(_WIDEST_MM / geometry.pixel_mm[1])
    if window < 3:
        return None
    cells: list[np.ndarray] = []
    for index, view in enumerate(scan.projections.detach()):
        view = view if scan.valid is None else view.where(scan.valid[index], 0)
        cells.append(_dense_cells(view.float(), factor, window // factor | 1, threshold))
        if sum(not found.any() for found in cells) > geometry.views / 2:
            return None
    filled = scan.projections.detach().clone()
    for view, found in zip(filled, cells, strict=True):
        regions = scipy.ndimage.label(scipy.ndimage.maximum_filter(found, window // factor | 1))[0]
        for box in scipy.ndimage.find_objects(regions):
            _fill_shadow(view[tuple(slice(at.start * factor, at.stop * factor) for at in box)], window, threshold)
    return replace(scan, projections=filled)


def _dense_cells(view: Tensor, factor: int, window: int, threshold: float) -> np.ndarray:
    """The cells with a peak far above the morphological opening, which removes all that is narrower than `window`."""
    smooth = min(factor, 2)
    fine = functional.avg_pool2d(view[None], smooth, ceil_mode=True)
    means = functional.avg_pool2d(view[None], factor, ceil_mode=True)
    peaks = functional.adaptive_max_pool2d(fine, means.shape[1:])[0].cpu().numpy()
    opened = scipy.ndimage.maximum_filter(scipy.ndimage.minimum_filter(means[0].cpu().numpy(), window), window + 2)
    noise = float(fine[0, ::4].diff().abs().flatten()[::3].quantile(0.9))
    return np.asarray(peaks - opened > max(0.8 * threshold, 4 * noise))


def _fill_shadow(patch: Tensor, window: int, threshold: float) -> None:
    values = patch.float().cpu().numpy()
    smooth = scipy.ndimage.gaussian_filter(values, 0.7)
    excess = values - scipy.ndimage.grey_opening(smooth, window, mode="nearest")
    shadow = scipy.ndimage.binary_propagation(excess > threshold, mask=excess > _OUTLINE + np.median(excess))
    shadow = scipy.ndimage.binary_dilation(shadow, np.ones((3, 3)), 1 + window // 40)
    if shadow.any() and not shadow.all():
        known = torch.from_numpy(~shadow).to(patch.device)
        patch.copy_(bridged(patch[None], known[None])[0])


def separated(scan: Scan, tissue: Tensor) -> Scan:
    """One scan with its metal moved from the views to `dense_objects`, given the views `without_shadows`."""
    excess, geometry = (scan.projections.detach() - tissue).float().cpu(), scan.geometry
    shadows, found = excess > 2 * _OUTLINE, []
    valid = torch.ones(1, dtype=torch.bool).expand_as(excess) if scan.valid is None else scan.valid.cpu()
    explained, is_calcium = torch.zeros_like(excess), torch.zeros_like(shadows)
    for grid, body in bodies(shadows.float(), geometry):
        near = geometry.with_grid(grid)
        box, projector = np.s_[:, *near.shadow(1.0)], Projector(near.cropped_to_shadow(1.0))
        behind = (projector(body) > 0) & shadows[box]
        if _is_metal((excess[box] * behind).numpy(), geometry.pixel_mm):
            found.append(DenseObject(grid, _fitted(projector, body, excess[box] - explained[box], valid[box])))
            explained[box] += projector(found[-1].excess_per_mm)
        else:
            is_calcium[box] |= behind
    projections = scan.projections.detach().clone()
    for view, values, model, spared in zip(projections, excess, explained, is_calcium, strict=True):
        labels = scipy.ndimage.label(values != 0, np.ones((3, 3)))[0]
        for number, patch in enumerate(scipy.ndimage.find_objects(labels), 1):
            inside = torch.from_numpy(labels[patch] == number)
            is_fitted, own = model[patch][inside].max() > _OUTLINE, values[patch] * inside
            # A shadow that no piece explains is cast from outside the volume, and goes only if it is starved.
            if is_fitted or (not spared[patch][inside].any() and _is_starved(own.numpy())):
                view[patch] -= (own * ~(spared[patch] & (model[patch] <= _OUTLINE))).to(view)
    if torch.equal(projections, scan.projections):
        return scan
    return replace(scan, projections=projections, dense_objects=(*scan.dense_objects, *found))


def _is_starved(excess: np.ndarray) -> bool:
    """Whether most rays in a shadow have lost nearly all their photons, or have hit the floor that scatter sets."""
    values = excess[excess > 2 * _OUTLINE]
    return len(values) > 0 and bool(np.median(values) > min(_STARVED, max(0.9 * np.quantile(values, 0.9), _FLOOR)))


def _is_metal(excess: np.ndarray, pixel_mm: tuple[float, float]) -> bool:
    """Whether a shadow (view, row, col) is starved, or darker than calcium can make one that is so narrow."""
    shadows = np.pad(excess > 0, ((0, 0), (1, 1), (1, 1)))
    radii_mm = [scipy.ndimage.distance_transform_edt(view, pixel_mm).max() for view in shadows if view.any()]
    if not radii_mm:
        return False
    width_mm = 2 * float(np.median(radii_mm)) - pixel_mm[1]
    is_dark = np.quantile(excess[excess > 0], 0.9) > _CALCIUM_PER_MM * width_mm
    return bool(width_mm < _WIRE_MM or is_dark or _is_starved(excess))


def _fitted(projector: Projector, body: Tensor, excess: Tensor, valid: Tensor) -> Tensor:
    """The attenuation within a body that explains the excess, by a non-negative SIRT with Nesterov's momentum."""
    lengths = projector(body)
    per_ray = valid / lengths.clamp(min=0.05 * float(lengths.max()) + 1e-9)
    per_voxel = body / projector.adjoint(valid.float()).clamp(min=1e-9)
    values = ahead = torch.zeros_like(body)
    for step in range(_ITERATIONS):
        missed = excess - projector(ahead)
        missed = missed.where((excess < _STARVED) | (missed > 0), 0)  # a starved ray gives only a lower bound
        better = (ahead + per_voxel * projector.adjoint(per_ray * missed)).clamp_(min=0)
        values, ahead = better, better + step / (step + 3) * (better - values)
    return values
