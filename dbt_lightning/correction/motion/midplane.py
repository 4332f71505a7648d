"""A DBT scan's fine detail, resampled on the plane halfway between the plates.

There the views of a still breast differ only by parallax along x, of at most half the thickness times a ray's slope.
"""

import math

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.detector_layout import upright
from dbt_lightning.correction.field.invalid_pixels import bridged
from dbt_lightning.correction.motion.displacement import cut_to_shadow
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Scan

_MOST_SAMPLES = 2e6
_CELL_MM = 2.0
_DETAIL_MM = 1.2  # the width of the Gaussian blur that is subtracted. Scatter and the breast's shape are smoother
_TAPER_MM, _CONTRAST_MM = np.array([1.5, 3.0]), np.array([3.0, 6.0])  # widths of Gaussians, in y and x
_INSIDE = 0.15  # of a thick part's line integral
_EDGE_MM, _COHERENT, _STRONG = 2.0, 0.8, 3.0  # an edge's window, its coherence, and its power over the usual
_SLANTED = 0.03  # the squared slope below which an edge runs along x, so that sliding leaves it in place
_LARGE_MM = 70.0  # from the chest wall
_MARGIN_MM = 10.0  # around the shadow, and of depth for a wrong thickness


class Midplane:
    """Detail is held in samples, and displacements and weights in cells, each of which is a block of samples.

    Args:
        small: what `small_copy` returns.
        outline: whether long edges count, such as the skin line or an implant's rim. They locate a large jump well,
            but an outline slides over a round object as the tube moves, which looks like local motion.
    """

    def __init__(self, small: Scan, *, outline: bool) -> None:
        geometry, grid = small.geometry, small.geometry.grid
        thickness_mm = float(small.thickness_mm or grid.size_mm[0])
        self.z_mm, self.depth_mm = grid.low_mm[0] + thickness_mm / 2, thickness_mm + _MARGIN_MM
        middle = geometry.select_views([int(np.abs(geometry.angles_deg).argmin())])
        corners = points_on_plane(middle, self.z_mm, *([-0.5, count - 0.5] for count in geometry.detector_shape))
        low, size = corners.min((0, 1, 2)), np.ptp(corners, axis=(0, 1, 2))
        self.sample_mm = size / geometry.detector_shape
        self.block = np.maximum(np.round(_CELL_MM / self.sample_mm), 1).astype(int)
        self.cell_mm = self.sample_mm * self.block
        counts = np.ceil(size / self.cell_mm - 1e-6).astype(int).clip(2)
        self.axes_mm = [low[axis] + (np.arange(counts[axis]) + 0.5) * self.cell_mm[axis] for axis in (0, 1)]
        self.shape = tuple((counts * self.block).tolist())

        points = np.stack(np.meshgrid([self.z_mm], *self.axes_mm, indexing="ij"), -1)[0]
        pixels = geometry.pixel_of(points.reshape(-1, 3)).reshape(geometry.views, *counts, 2)
        self._places = ((2 * pixels + 1) / geometry.detector_shape - 1)[..., ::-1]  # as grid_sample takes them
        self._places_per_mm = np.stack(np.gradient(self._places, *self.cell_mm, axis=(1, 2)))
        source = geometry.source_mm[:, None, None]
        rays = source + 0 * points if geometry.parallel else points - source
        self.slopes = np.moveaxis(rays[..., 1:] / rays[..., :1], -1, 0)
        """(y or x, view, cell y, cell x): how far a shadow moves on the plane for each mm of depth."""
        self.parallax = self.slopes[1].mean((1, 2)) - self.slopes[1].mean()
        """(view,): the same along x, on average."""
        self._detail, self._usable = _detail(small, outline)

    def views(self, field_mm: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """The detail (view, y, x) with a displacement (y or x, view, cell y, cell x) undone, and each cell's power.

        The detail tapers toward what any view lacks. Where its contrast is above the median, it is scaled down to that,
        so that an edge or a vessel does not outvote the tissue around it. A usual cell's power is then 1.
        """
        places = torch.from_numpy(self._places + (self._places_per_mm * field_mm[..., None]).sum(0)).float()
        lacking = functional.grid_sample(self._usable[:, None], places, align_corners=False) < 0.9
        usable = (lacking.sum(0)[0] <= (~self._usable.flatten(1).any(1)).sum()).double().numpy()  # but for empty views
        fine = self._on_samples(places.movedim(-1, 1)).movedim(1, -1)
        detail = functional.grid_sample(self._detail[:, None], fine, align_corners=False)[:, 0]
        inside = scipy.ndimage.gaussian_filter(usable, np.maximum(_TAPER_MM / self.cell_mm, 0.8), mode="constant")
        taper = (2 * inside - 1).clip(0) ** 2 * usable
        if not taper.any():
            return 0 * detail, taper
        both = np.stack([self.on_cells(detail.square().mean(0)), np.ones_like(taper)]) * taper**2
        power, share = scipy.ndimage.gaussian_filter(both, (0, *_CONTRAST_MM / self.cell_mm))
        power /= share.clip(1e-9)
        power /= max(np.median(power[taper > 0]), 1e-30)
        gain = torch.from_numpy(taper / np.sqrt(power.clip(1))).float()
        return detail.mul_(self._on_samples(gain[None, None])[0]), taper**2 * power.clip(0.3, 1)

    def on_cells(self, values: Tensor) -> np.ndarray:
        """The sums of (..., y, x) over each cell."""
        return functional.avg_pool2d(values[None], self.block.tolist(), divisor_override=1)[0].double().numpy()

    def _on_samples(self, values: Tensor) -> Tensor:
        return functional.interpolate(values, self.shape, mode="bilinear")


def points_on_plane(geometry: Geometry, z_mm: float, rows: ArrayLike, cols: ArrayLike) -> np.ndarray:
    """(view, row, col, y or x): where the rays to these pixels cross a height."""
    origins, directions = geometry.rays(rows, cols)
    return np.asarray(origins + (z_mm - origins[..., :1]) * directions / directions[..., :1])[..., 1:]


def small_copy(scan: Scan, sample_mm: tuple[float, float]) -> Scan:
    """One scan on the CPU, cut to the breast's shadow, and binned to about this size in y and x."""
    bare = Scan(scan.projections.detach(), scan.geometry, thickness_mm=scan.thickness_mm, valid=scan.valid)
    scan = cut_to_shadow(upright(bare))
    factors = np.divide(sample_mm, scan.geometry.pixel_mm)
    factors *= max(math.sqrt(scan.projections.numel() / factors.prod() / _MOST_SAMPLES), 1)
    rows, cols = np.maximum(factors.round(), 1).astype(int).tolist()
    return scan.with_binned_detector(cols, rows).to(torch.float32).to("cpu")


def _is_on_edge(smooth: np.ndarray, pixel_mm: tuple[float, float]) -> np.ndarray:
    """Where the blurred views (view, row, col) curve strongly, in one direction alone, which is not y."""
    step = np.maximum(np.round(_DETAIL_MM / np.array(pixel_mm)), 1).astype(int)
    views, spacing = smooth[:, :: step[0], :: step[1]], (step * pixel_mm).astype(np.float32)
    if min(views.shape[1:]) < 2:
        return np.zeros(smooth.shape, bool)
    y, x = np.gradient(views - scipy.ndimage.gaussian_filter(views, (0, 1, 1), mode="nearest"), *spacing, axis=(1, 2))
    yy, xx, yx = scipy.ndimage.gaussian_filter(np.stack([y * y, x * x, y * x]), (0, 0, *_EDGE_MM / spacing), truncate=3)
    usual = np.median((yy + xx)[views >= np.median(views)])
    # A large breast's outline runs at a slant for long enough to mislead. A small one needs all of its tip.
    is_slanted = (yy + xx > _STRONG * usual) & (xx > _SLANTED * yy) & (views.shape[1] * spacing[0] > _LARGE_MM)
    is_edge = (np.hypot(yy - xx, 2 * yx) > _COHERENT * (yy + xx)) & ((xx > _STRONG * usual) | is_slanted)
    return np.asarray(is_edge.repeat(step[0], 1).repeat(step[1], 2)[:, : smooth.shape[1], : smooth.shape[2]])


def _detail(small: Scan, outline: bool) -> tuple[Tensor, Tensor]:
    """The high-passed views, enlarged twice so that they interpolate well, and which of their pixels are usable."""
    geometry = small.geometry
    views = (small.projections if small.valid is None else bridged(small.projections, small.valid)).numpy()
    rays = geometry.rays(*([(count - 1) / 2] for count in geometry.detector_shape))[1]
    views = views * (np.abs(rays[..., 0]) / np.linalg.norm(rays, axis=-1)).astype(np.float32)  # slanted paths are long
    width = np.maximum(_DETAIL_MM / np.array(geometry.pixel_mm), 1.2)
    smooth = scipy.ndimage.gaussian_filter(views, (0, *width), mode="nearest", truncate=3)
    usable = smooth > _INSIDE * np.quantile(smooth[:, ::4, ::4], 0.9)
    if outline:
        usable = scipy.ndimage.maximum_filter(usable, (1, *np.ceil(2 * _MARGIN_MM / np.array(geometry.pixel_mm))))
    else:
        usable &= ~_is_on_edge(smooth, geometry.pixel_mm)
    if small.valid is not None:  # a few stray pixels do no harm
        usable &= scipy.ndimage.uniform_filter(small.valid.float().numpy(), (1, *(4 * width).round())) > 0.8
    top, left = (1.5 * width).round().astype(int)
    usable[:, :top] = usable[:, -top:] = usable[..., :left] = usable[..., -left:] = False
    detail = functional.interpolate(torch.from_numpy(views - smooth)[:, None], scale_factor=2, mode="bilinear")
    return detail[:, 0], torch.from_numpy(usable).float()
