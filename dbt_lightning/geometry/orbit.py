"""A geometry seen as a turn about an axis along y: where the axis is, and which lines around it are measured."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dbt_lightning.geometry.vectors import Geometry

_BRIDGED = math.radians(12)  # the views beside a gap this narrow can stand in for it
_LOPSIDED = 0.75


class Orbit:
    """Angles are in radians. A side of the detector is 0 at its first column, and 1 at its last."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.axis_mm, self.angles, self.radii_mm = _circle(geometry)
        """The axis as (z, x), and each view's angle about it and its source's distance from it."""
        cols = geometry.detector_shape[1]
        edges = self._signed_mm([-0.5, cols - 0.5])
        self._direction = np.sign(np.diff(edges))
        self.reach_mm = (edges * self._direction * (-1, 1)).min(0)
        """How far past the axis each side of the detector sees, in every view."""
        self.pixel_mm = float(np.abs(np.diff(edges)).mean()) / cols
        """A pixel's width at the axis."""
        self.is_half_fan = lopsided = bool(self.reach_mm.min() < _LOPSIDED * self.reach_mm.max())
        """Whether the detector is offset by design, so that much of the field is seen from one side only."""
        self.steps, self.gaps = steps_and_gaps(self.angles, _BRIDGED if lopsided else 0)
        shifted = lopsided or (not self.gaps and np.ptp(self.reach_mm) > 1.01 * self.pixel_mm)
        self.short_side = int(self.reach_mm.argmin()) if shifted else None
        """The side that an offset detector leaves to the opposite views."""

    def _signed_mm(self, cols: ArrayLike) -> np.ndarray:
        origin, direction = (v[:, 0, :, ::2] for v in self._middle_rays(cols))
        z, x = np.moveaxis(origin - self.axis_mm, -1, 0)
        return (z * direction[..., 1] - x * direction[..., 0]) / np.linalg.norm(direction, axis=-1).clip(min=1e-30)

    def _middle_rays(self, cols: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        return self.geometry.rays([(self.geometry.detector_shape[0] - 1) / 2], cols)

    def across_mm(self, cols: ArrayLike) -> np.ndarray:
        """(view, col): how far from the axis these columns' rays pass, rising with the column."""
        return self._signed_mm(cols) * self._direction

    def opposite(self, cols: ArrayLike) -> np.ndarray:
        """(view, col): the angle from which the same lines are seen the other way."""
        direction = self._middle_rays(cols)[1][:, 0]
        return 2 * np.arctan2(-direction[..., 2], -direction[..., 0]) - self.angles[:, None] + math.pi

    def to_gap(self, angles: np.ndarray) -> np.ndarray:
        """How far these angles lie from the nearest gap between views. 0 within one."""
        distance = np.full(angles.shape, math.inf)
        for start, width in self.gaps:
            past = (angles - start) % math.tau
            distance = np.minimum(distance, np.minimum(past - width, math.tau - past))
        return distance.clip(min=0)

    def half_fan(self, radius_mm: float) -> float:
        """Half the angle that a disc on the axis takes up, as the source sees it."""
        return math.asin(min(radius_mm / self.radii_mm.mean(), 1))

    def unseen_deg(self, radius_mm: float) -> float:
        """The widest range of directions from which no view sees a line through a disc on the axis."""
        angles = np.linspace(0, math.tau, 1440, endpoint=False) + 1e-6
        opposite = angles + math.pi + 2 * self.half_fan(radius_mm) * np.linspace(-1, 1, 9)[:, None]
        return float(360 * ((self.to_gap(angles) == 0) & (self.to_gap(opposite) == 0)).mean(1).max())


def _circle(geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    middle = np.array(geometry.volume_center_mm[::2])
    if geometry.parallel:  # the rays have no axis, but the detector turns about one
        angles = np.radians(geometry.angles_deg)
        across = np.stack([-np.sin(angles), np.cos(angles)], axis=1)
        shifts = ((geometry.detector_center_mm[:, ::2] - middle) * across).sum(1)
        axis = np.linalg.lstsq(np.column_stack([across, np.ones(len(angles))]), shifts, rcond=None)[0][:2]
        return middle + axis, angles, np.full(len(angles), math.inf)
    points = geometry.source_mm[:, ::2] - middle
    fit, _, rank, _ = np.linalg.lstsq(np.column_stack([2 * points, np.ones(len(points))]), (points**2).sum(1), 1e-9)
    axis = fit[:2] * (rank == 3 and np.hypot(*fit[:2]) < np.linalg.norm(points, axis=1).mean())
    z, x = (points - axis).T
    return middle + axis, np.arctan2(x, z), np.hypot(z, x)


def steps_and_gaps(angles: np.ndarray, bridged: float = 0.0) -> tuple[np.ndarray, list[tuple[float, float]]]:
    """The angle that each view stands for, and the start and the width of each range that none stands for.

    The widest space between views is a gap if it is over three usual steps and over `bridged`.
    """
    order = np.argsort(angles % math.tau)
    ordered = angles[order] % math.tau
    spaces = np.diff(ordered, append=ordered[0] + math.tau)
    others = np.sort(spaces)[:-1]
    usual = np.median(others[others > 1e-6]) if (others > 1e-6).any() else 0.0
    is_gap = spaces > max(3 * usual, _BRIDGED)
    is_gap[spaces.argmax()] = spaces.max() > min(max(3 * usual, bridged), math.pi - 1e-6)
    end = spaces[~is_gap].mean() if not is_gap.all() else math.radians(1)
    gaps = [(start + end / 2, width - end) for start, width in zip(ordered[is_gap], spaces[is_gap], strict=True)]
    spaces[is_gap] = end
    steps = np.empty_like(spaces)
    steps[order] = (spaces + np.roll(spaces, 1)) / 2
    return steps, gaps
