"""Measuring how a scan's views are displaced against each other, by fitting a volume and the displacements together.

A small displacement adds a multiple of the view's own gradient to it. Those multiples are eliminated from the least
squares problem in closed form (variable projection, Golub and Pereyra 1973). Conjugate gradients then find the volume
that fits the views best under any displacement, and its residual gives the displacement.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.coarse import magnification, spread_views
from dbt_lightning.correction.field.completion import pad_and_inpaint
from dbt_lightning.correction.field.detector_layout import with_columns
from dbt_lightning.correction.field.invalid_pixels import bridged
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_CT_VIEWS = 60
_BLUR_PIXELS = 0.8  # against noise, and against detail that the coarse voxels cannot hold
_BELOW_MM, _ABOVE_MM = 3.0, 6.0  # of room for a wrong thickness, and for motion that passes for depth
_EDGE_MM = 3.0
_DAMPING = 1e-4  # of the strongest pattern, so that one which the data do not show stays at zero


class Displacement(NamedTuple):
    amounts: np.ndarray
    """(view, pattern), with one row if the views share them: the multiple of each pattern that the data hold."""
    misfit: float
    """The weighted squared residual that is left, as a share of the data's."""


def small_copy(scan: Scan, columns: int) -> Scan:
    """One scan on the CPU, cut to its object and about so many pixels wide, on a coarse grid that holds all of it."""
    scan = Scan(scan.projections.detach(), scan.geometry, thickness_mm=scan.thickness_mm, valid=scan.valid)
    if scan.geometry.is_ct:
        scan = scan.select_views(spread_views(scan.geometry.views, _CT_VIEWS * (3 if scan.geometry.is_2d else 1)))
    else:
        scan = cut_to_shadow(scan)
    scan = scan.with_binned_detector(math.ceil(max(scan.geometry.detector_shape) / columns)).to(torch.float32).to("cpu")
    if scan.valid is not None:
        scan = replace(scan, projections=bridged(scan.projections, scan.valid))
    if not scan.geometry.is_ct:
        return replace(scan, geometry=scan.geometry.with_grid(_grid_under(scan)), thickness_mm=None)
    width = scan.geometry.pixel_mm[1] / magnification(scan.geometry)
    scan = replace(scan, geometry=scan.geometry.with_voxels((width,) * 3), thickness_mm=None)
    grid = pad_and_inpaint(scan, inpaint_invalid=False, pad_truncated=True).scan.geometry.grid
    return replace(scan, geometry=scan.geometry.with_grid(grid))


def cut_to_shadow(scan: Scan) -> Scan:
    """Without the rows and columns that lie far from the breast's shadow."""
    step = max(max(scan.geometry.detector_shape) // 128, 1)
    sample = scan.projections[:, ::step, ::step]
    mean = (sample if scan.valid is None else sample * scan.valid[:, ::step, ::step]).mean(0)
    shadow, spans = mean > 0.03 * mean.max(), []
    for axis, count in enumerate(scan.geometry.detector_shape):
        found = step * np.array(shadow.any(1 - axis).nonzero()[:, 0].tolist() or [0])
        margin = round(8 / scan.geometry.pixel_mm[axis]) + step
        spans.append((max(int(found[0]) - margin, 0), min(int(found[-1]) + margin, count)))
    return with_columns(scan.select_rows(*spans[0]), *spans[1])


def _grid_under(scan: Scan) -> Grid:
    """All that the rays meet between the plates, in slices as thick as the arc can tell apart."""
    geometry, grid = scan.geometry, scan.geometry.grid
    low = grid.low_mm[0] - _BELOW_MM
    high = grid.low_mm[0] + float(scan.thickness_mm or grid.size_mm[0]) + _ABOVE_MM
    origins, directions = geometry.rays(*([-2, count + 1] for count in geometry.detector_shape))
    slopes = (directions / directions[..., :1]).reshape(geometry.views, -1, 3)
    origins = origins.reshape(slopes.shape)
    corners = np.stack([origins + (z - origins[..., :1]) * slopes for z in (low, high)]).reshape(-1, 3)
    width = min(geometry.pixel_mm) / magnification(geometry)
    voxel_mm = np.array([1.5 * width / max(float(np.ptp(slopes, axis=0).max()), 0.05), width, width])
    size = np.ptp(corners, axis=0)
    shape = np.ceil(size / voxel_mm)
    found = Grid.from_corner(shape, size / shape, corners.min(0))
    return Grid((shape[0], 1, shape[2]), found.voxel_mm, found.center_mm) if geometry.is_2d else found


def gradients(scan: Scan) -> Tensor:
    """(view, 2, row, col): how the views change when their contents move by one row, and by one column."""
    data = scan.projections

    def along(dim: int) -> Tensor:
        return -torch.gradient(data, dim=dim)[0] if data.shape[dim] > 2 else torch.zeros_like(data)

    return torch.stack([along(1), along(2)], 1)


def places(geometry: Geometry) -> tuple[Tensor, Tensor]:
    """The rows (row, 1) and the columns (col,), counted from the detector's centre."""
    rows, cols = (torch.arange(count) - (count - 1) / 2 for count in geometry.detector_shape)
    return rows[:, None], cols


def fit(scan: Scan, patterns: Tensor, steps: int, *, shared: bool = False) -> Displacement:
    """Fit a volume to a small scan, together with multiples of `patterns` (view, pattern, row, col).

    With `shared`, all views have the same multiples. With no patterns, only the misfit is found.
    """
    projector, data, weight = Projector(scan.geometry), scan.projections, _Weight(scan)
    groups, count = 1 if shared else len(data), patterns.shape[1]

    def flat(values: Tensor) -> Tensor:
        return values.transpose(0, 1).reshape(1, count, data.numel()) if shared else values.flatten(2)

    weighted = flat(weight(patterns.transpose(0, 1)).transpose(0, 1) if count else patterns)
    normal = (flat(patterns) @ weighted.mT).double()
    damping = _DAMPING * normal.diagonal(dim1=1, dim2=2).sum(1) + 1e-12
    solver = (normal + damping[:, None, None] * torch.eye(count)).inverse().float() @ weighted

    def amounts(residual: Tensor) -> Tensor:
        return solver @ residual.reshape(groups, -1, 1)

    def without_patterns(residual: Tensor) -> Tensor:
        return weight(residual) - (amounts(residual).mT @ weighted).view_as(residual)

    residual = data - projector(projector.least_squares(data, steps, without_patterns))
    misfit = float((residual * without_patterns(residual)).sum() / (data * weight(data)).sum().clamp(min=1e-20))
    return Displacement(amounts(residual)[..., 0].double().numpy(), misfit)


class _Weight:
    """A band-pass filter between two applications of a mask.

    Edges locate a view, and smooth errors such as scatter do not, so low frequencies count little. Rising with the
    frequency, as FBP's ramp does, it also speeds up the fit.
    """

    def __init__(self, scan: Scan) -> None:
        rows, cols = scan.geometry.detector_shape
        self.size = tuple(count if count == 1 else 16 * math.ceil((count + 6) / 16) for count in (rows, cols))
        radii = torch.hypot(torch.fft.fftfreq(self.size[0])[:, None], torch.fft.rfftfreq(self.size[1]))
        self.response = (radii + 0.002) * torch.exp(-((math.tau * _BLUR_PIXELS * radii) ** 2))
        mask = torch.ones_like(scan.projections) if scan.valid is None else scan.valid.float()
        window, padding = (5 if rows > 12 else 1, 5), (2 if rows > 12 else 0, 2)
        inside = functional.avg_pool2d(mask, window, 1, padding)  # the detector's edges count as invalid too
        self.mask = (2 * inside - 1).clamp(min=0).square() * mask
        if not scan.geometry.is_ct and rows > 24:  # motion brings tissue from behind the chest wall into the first rows
            from_edge = (rows - 1) / 2 - places(scan.geometry)[0].abs()
            self.mask *= ((from_edge - _EDGE_MM / scan.geometry.pixel_mm[0]) / 4).clamp(0, 1)

    def __call__(self, values: Tensor) -> Tensor:
        spectrum = torch.fft.rfft2(values * self.mask, self.size).mul_(self.response)
        return torch.fft.irfft2(spectrum, self.size)[..., : values.shape[-2], : values.shape[-1]] * self.mask
