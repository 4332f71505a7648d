"""A few views of a breast as maps on one level plane: how much tissue lies over each point, and how high."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.cells import on_plane
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Scan

PIXEL_MM = 1.5
"""About how wide the pixels are on which an exposure is estimated."""
FAT_PER_MM, GLAND_PER_MM, SKIN_PER_MM = attenuation_per_mm("dbt")[[Tissue.ADIPOSE, Tissue.GLAND, Tissue.SKIN]].tolist()
SKIN_MM = 1.5

_MOST_VIEWS, _WIDEST_DEG = 7, 13.0
_OUTLINE, _PLATEAU = 0.2, 0.7  # shares of the usual attenuation under the object
_PLAUSIBLE_PER_MM = (0.02, 0.13)  # from a hard beam in fat to a soft one in gland, with a thickness that is off
_STEADY_MM = 4.0  # within which most pairs of views must agree on the height
_IMPLANT = 1.8  # times that. Behind it the detector reads mostly scatter


def is_tomosynthesis(geometry: Geometry) -> bool:
    """Whether point sources look down on a detector that is large enough for a `Shadow`."""
    if geometry.parallel or geometry.is_2d or not lies_on_support(geometry):
        return False
    is_above = (geometry.source_mm[:, 0] > geometry.detector_center_mm[:, 0] + 200).all()
    return bool(is_above and min(np.multiply(geometry.detector_shape, geometry.pixel_mm)) > 8 * PIXEL_MM)


def central_views(angles: np.ndarray) -> list[int]:
    """A few views near the vertical, in the order of their angles."""
    near = np.argsort(np.abs(angles), kind="stable")[: max(np.sum(np.abs(angles) <= _WIDEST_DEG), 3)]
    near = near[np.argsort(angles[near])]
    return near[np.unique(np.linspace(0, len(near) - 1, _MOST_VIEWS).round().astype(int))].tolist()


@dataclass(frozen=True, eq=False)
class Shadow:
    """The maps are (y, x), with `PIXEL_MM` between their points."""

    views: np.ndarray
    """(view, y, x): the line integrals as upright rays would have them, and NaN where a view measures nothing."""
    points_mm: np.ndarray
    """(y, x, 3)"""
    sources_mm: np.ndarray
    middle: int
    """The view that is nearest to the vertical."""

    @classmethod
    def of(cls, scan: Scan, height_mm: float) -> "Shadow":
        """For a scan with wide pixels. The plane should cut the object halfway up."""
        geometry = scan.geometry
        middle = int(np.abs(geometry.angles_deg).argmin())
        edges = ([-0.5, count - 0.5] for count in geometry.detector_shape)
        corners = on_plane(geometry.select_views([middle]), height_mm, *edges).reshape(-1, 3)
        y, x = (np.arange(low + PIXEL_MM / 2, high, PIXEL_MM) for low, high in np.sort(corners, 0)[[0, -1], 1:].T)
        points = np.stack(np.broadcast_arrays(height_mm, y[:, None], x), -1)
        values = scan.projections if scan.valid is None else scan.projections.where(scan.valid, np.nan)
        views = []
        for view, (source, center, down, across) in zip(values.numpy(), geometry.vectors, strict=True):
            rays = points - source
            steps = rays @ np.linalg.inv([down, across, center - source])
            pixels = steps[..., :2] / steps[..., 2:] + (np.array(view.shape) - 1) / 2
            seen = (np.abs(pixels.clip(0, np.subtract(view.shape, 1)) - pixels) < 0.5).all(-1)
            found = scipy.ndimage.map_coordinates(view, np.moveaxis(pixels, -1, 0), order=1, mode="nearest")
            views.append(np.where(seen, found * np.abs(rays[..., 0]) / np.linalg.norm(rays, axis=-1), np.nan))
        return cls(np.stack(views), points, geometry.source_mm, middle)

    @property
    def upright(self) -> np.ndarray:
        return np.asarray(self.views[self.middle])

    @cached_property
    def usual(self) -> float:
        """The attenuation of the object's brighter parts, which neither its rim nor an implant moves far."""
        values = self.upright[np.isfinite(self.upright)]
        level = 0.15 * float(np.percentile(values, 98)) if values.size else 0.0
        for share in (1, 0.6, 0.7):
            level = float(np.percentile(above, 30)) if (above := values[values > share * level]).size else 0.0
        return level

    @cached_property
    def inside(self) -> np.ndarray:
        """The largest object, without lead markers and the like beside it."""
        pieces, _ = scipy.ndimage.label(self.upright > _OUTLINE * self.usual)
        return np.asarray(pieces == np.bincount(pieces.ravel(), minlength=2)[1:].argmax() + 1)

    @cached_property
    def air(self) -> np.ndarray:
        return np.asarray(self.upright <= _OUTLINE * self.usual)

    @cached_property
    def depth_mm(self) -> np.ndarray:
        """The distance to the outline. The chest wall and the field's edges cut the breast, and are no outline."""
        if not self.air.any():
            return np.full(self.air.shape, 1e3)
        return np.asarray((scipy.ndimage.distance_transform_edt(~self.air) - 0.5) * PIXEL_MM)

    @cached_property
    def tissue(self) -> np.ndarray:
        return np.asarray(self.inside & (self.upright < _IMPLANT * self.usual))

    @cached_property
    def plateau(self) -> np.ndarray:
        return np.asarray(self.tissue & (self.upright > _PLATEAU * self.usual))

    def could_be_compressed(self, thickness_mm: float) -> bool:
        """Whether the object has a plateau, at an attenuation that so much tissue or plastic can have."""
        has_plateau = self.plateau.sum() * PIXEL_MM**2 > max(100, 0.3 * self.inside.sum() * PIXEL_MM**2)
        return bool(has_plateau and _PLAUSIBLE_PER_MM[0] < self.usual / thickness_mm < _PLAUSIBLE_PER_MM[1])

    def is_slab(self, thickness_mm: float) -> bool:
        """Whether the object is even and has upright sides, as the blocks that physicists test scanners with do.

        Slanting rays spread an upright side's shadow. Right after that it is whole, where a breast's is still rising.
        """
        rays = self.points_mm - self.sources_mm[self.middle]
        beyond_mm = self.depth_mm - 0.8 * thickness_mm * np.hypot(rays[..., 1], rays[..., 2]) / np.abs(rays[..., 0])
        edge, inner = (self.upright[self.inside & (beyond_mm > PIXEL_MM) & (beyond_mm < to)] for to in (3.5, np.inf))
        if not inner.size:
            return False
        low, level, high = np.percentile(inner, [25, 50, 75])
        return bool(high - low < 0.04 * level and (not edge.size or np.median(edge) > 0.96 * level))

    def is_breast(self, thickness_mm: float) -> bool:
        return self.could_be_compressed(thickness_mm) and not self.is_slab(thickness_mm)

    @cached_property
    def heights_mm(self) -> np.ndarray:
        """The mean height of the attenuation over each point of the plateau, and NaN where the views do not show it.

        Between two views, tissue crosses a ray in proportion to its height above the plane. So the difference of the
        views, summed along the tube's travel from the air to a point, is that point's first moment in height. A pair
        of views that disagrees with the others, as when the breast jerks, is left out.
        """
        if not self.plateau.any():
            return np.full(self.air.shape, np.nan)
        reach_mm = self.sources_mm[:, 0] - self.points_mm[0, 0, 0]
        slopes = (self.sources_mm[:, 2] - self.points_mm[self.inside, 2].mean()) / reach_mm
        chosen = central_views(np.degrees(np.arctan(slopes - slopes[self.middle])))
        turns, views = np.diff(slopes[chosen]), self.views[chosen]
        if len(turns) < 2 or turns.min() < 1e-3:
            return np.full(self.air.shape, np.nan)
        moments = np.stack([self._summed(*pair) for pair in pairwise(views)]) * PIXEL_MM
        heights = moments / turns[:, None, None] / np.where(self.plateau, self.upright, np.nan)
        known = np.isfinite(heights).all(0)
        if not known.any():
            return np.full(self.air.shape, np.nan)
        misses = np.abs((means := heights[:, known].mean(1)) - np.median(means))
        if np.median(misses) > _STEADY_MM:
            return np.full(self.air.shape, np.nan)
        agree = misses < max(5 * np.median(misses), _STEADY_MM)
        found = np.average(heights[agree], 0, turns[agree])
        # The top of a slab is magnified more than its bottom, and so counts for more.
        return np.asarray(self.points_mm[..., 0] + found - (self.usual / FAT_PER_MM) ** 2 / 12 / reach_mm.mean())

    def _summed(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The sums of two views' difference, from the air on either side, each of which counts most near that side."""
        change = np.where(self.upright < _IMPLANT * self.usual, second - first, np.nan)
        level = self.plateau & np.isfinite(change) & (self.depth_mm > 0.25 * self.usual / FAT_PER_MM)
        rows = (np.where(level, each, 0).sum(1) for each in (change, 1.0))
        total, count = (scipy.ndimage.gaussian_filter1d(each, 3.0) for each in rows)
        # A view may have had more exposure than was assumed, which would add up along the row.
        change -= (total / np.maximum(count, 1e-9))[:, None] * (self.upright / self.usual / _PLATEAU).clip(0, 1)
        near = scipy.ndimage.binary_dilation(self.inside, np.ones((1, 3), bool), 3)
        total, weights = np.zeros_like(change), np.zeros_like(change)
        for sign in (1, -1):
            values, started = change[:, ::sign], np.maximum.accumulate(near[:, ::sign], 1)
            first_inside = self.inside[:, ::sign].argmax(1)
            from_air = (first_inside > 0) & self.air[:, ::sign][np.arange(len(values)), first_inside - 1]
            sums = np.where(started & ~(self.air[:, ::sign] & np.isnan(values)), values, 0).cumsum(1)
            weight = np.where(from_air[:, None] & np.isfinite(sums), 1 / started.cumsum(1).clip(1), 0)
            total, weights = total + (sign * np.nan_to_num(sums) * weight)[:, ::sign], weights + weight[:, ::sign]
        return np.asarray(total / np.where(weights > 0, weights, np.nan))


def shows_a_breast(scan: Scan) -> bool:
    """Whether one corrected scan has a thickness, and an object that may be a breast. A small field may show any."""
    geometry = scan.geometry
    if scan.thickness_mm is None or not is_tomosynthesis(geometry):
        return scan.thickness_mm is not None
    thickness, view = float(scan.thickness_mm), scan.select_views([int(np.abs(geometry.angles_deg).argmin())])
    view = Scan(view.projections.detach().float(), view.geometry, valid=view.valid).to("cpu")
    view = view.with_binned_detector(max(int(PIXEL_MM / geometry.pixel_mm[1]), 1))
    return Shadow.of(view, geometry.grid.low_mm[0] + thickness / 2).is_breast(thickness)
