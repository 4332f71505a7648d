"""Small, very dense objects: finding them in the views, filling in the tissue behind them, and locating them.

Behind metal the detector reads only scatter and noise. No volume explains those rays, and a fit to them digs holes
into the tissue above and below.
"""

from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.invalid_pixels import bridged
from dbt_lightning.dense_object import DenseObject
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_DENSE, _DENSE_IN_CT = 1.5, 2.5  # line integrals above the surroundings. A calcification of 1 mm has 0.9
_WIDEST_MM, _CELL_MM = 7.0, 1.0
_OUTLINE = 0.25  # the line integral above the surroundings at which an object's shadow ends
_ABOVE_MM = 6.0  # a skin marker may lie above the volume
_IN_SHADOW = 0.7  # the share of a voxel's rays that must lie in a shadow, for it to belong to an object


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


def located(measured: Tensor, tissue: Scan) -> tuple[DenseObject, ...]:
    """The objects that explain what `without_shadows` took out of the `measured` views.

    An object lies where its shadows' rays meet. On a narrow arc that region is a long spindle, so only its waist is
    kept, as deep as the object is wide.
    """
    excess, geometry = (measured - tissue.projections).float().cpu(), tissue.geometry
    shadows = (excess > 2 * _OUTLINE).float()
    if not shadows.any():
        return ()
    grid = geometry.grid
    grid = grid if geometry.is_ct else grid.crop(0, 0, grid.shape[0] + round(_ABOVE_MM / grid.voxel_mm[0]))
    factor = max(round(_CELL_MM / geometry.pixel_mm[1]), 1)
    coarse = Scan(shadows, geometry.with_grid(grid)).binned(factor)
    candidates = _share_in_shadow((coarse.projections > 0).float(), coarse.geometry) > _IN_SHADOW
    found = []
    for box in scipy.ndimage.find_objects(scipy.ndimage.label(scipy.ndimage.binary_dilation(candidates))[0]):
        ends = coarse.geometry.grid.point_at(np.array([(at.start, at.stop) for at in box]).T - 0.5)
        first, stop = np.round(grid.index_of(ends) + 0.5).astype(int)
        near = geometry.with_grid(Grid.from_corner((stop - first).clip(1), grid.voxel_mm, grid.point_at(first - 0.5)))
        found += _objects_within(near, excess[:, *near.shadow(1.0)])
    return tuple(found)


def _share_in_shadow(shadows: Tensor, geometry: Geometry) -> np.ndarray:
    """It is 0 for voxels that few views see, since their depth is unknown."""
    projector = Projector(geometry)
    coverage = projector.adjoint(torch.ones_like(shadows))
    return (projector.adjoint(shadows) / coverage).where(coverage > 0.3 * coverage.max(), 0).numpy()


def _objects_within(geometry: Geometry, excess: Tensor) -> list[DenseObject]:
    geometry = geometry.cropped_to_shadow(1.0)
    grid, share = geometry.grid, _share_in_shadow((excess > 2 * _OUTLINE).float(), geometry)
    labels, count = scipy.ndimage.label(share > _IN_SHADOW, np.ones((3, 3, 3)))
    sizes, found = np.bincount(labels.ravel())[1:], []
    for number in np.flatnonzero(sizes > 0.1 * sizes.max()) + 1 if count else ():
        body = labels == number
        if not geometry.is_ct:
            weights = ((share - _IN_SHADOW) * body).sum((1, 2)) ** 4
            middle = float(np.average(np.arange(len(body)), weights=weights))
            width_mm = np.sqrt(body[round(middle)].sum() * np.prod(grid.voxel_mm[1:]))
            body[np.abs(np.arange(len(body)) - middle) > max(width_mm / grid.voxel_mm[0], 1) / 2] = False
        shape = torch.from_numpy(body).float()
        paths = Projector(geometry)(shape)
        if paths.any():
            found.append(DenseObject(grid, shape * float((paths * excess).sum() / paths.square().sum())))
    return found
