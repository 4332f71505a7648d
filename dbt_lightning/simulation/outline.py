"""The outer shape of a breast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from dbt_lightning._threads import inlined
from dbt_lightning.geometry import Geometry, Grid

FAR_OUTSIDE = 1e6
"""What the tables hold for `in_plane` where no voxel can touch the breast."""

_NUDGE_MM = 0.01
_MARGIN_MM = 2.0
_SAMPLES = 4096
_SAMPLE_MM = 0.6
_CREASE = 0.06  # how far the inframammary fold is rounded, as a share of the rim


@dataclass(frozen=True)
class Outline:
    """The points where `in_plane(y, x) + in_depth(z, y, x) <= 1`."""

    center_mm: tuple[float, float, float]
    """The middle of the chest-wall face."""
    radii_mm: tuple[float, float, float]
    """Half the thickness, the length from chest wall to nipple, and half the width."""
    squareness: float
    lean: float
    """How far the tip lies to one side, as a share of the half width."""
    ripples: tuple[float, ...]
    rim: float
    """The share of the radius over which the surface curves away from the plates. 1 is an uncompressed breast."""
    rim_power: float
    widest: float
    """The height of the widest section, from -1 at the support to 1 at the paddle."""
    tilt: tuple[float, float]
    """How much that height changes from the middle of the chest wall to the tip, and to the side."""
    press: float
    """How far the free shape would reach past the plates, as a share of the half thickness."""
    skew: float = 0.0
    """How far the thickest part lies to one side, as a share of the half width."""
    side_rim: float = 1.0
    """The rim at the sides, over that at the tip."""
    flare: tuple[float, float] = (0.0, 0.0)
    """How much more the widest section's height changes toward each end of the chest wall, where skin is dragged."""
    droop: float = 0.0
    """How far a flexible paddle sinks for each mm from the chest wall."""
    abdomen_mm: tuple[float, float, float] | None = None
    """In an oblique view, the x of the abdomen's middle, its half width and its reach from the chest wall. The crease
    where it meets the breast is the inframammary fold."""

    @classmethod
    def random(cls, geometry: Geometry, rng: np.random.Generator) -> "Outline":
        """A breast that fits the volume: compressed on the support for DBT, and pendant on the axis for CT."""
        depth, field_y, field_x = geometry.grid.size_mm
        low, (middle_z, _, middle_x) = geometry.grid.low_mm, geometry.volume_center_mm
        length = (110.0 if geometry.is_2d else min(0.94 * field_y, 130.0)) * rng.uniform(0.5, 1)
        chest_wall = geometry.volume_center_mm[1] - length * rng.uniform(0.02, 0.85) if geometry.is_2d else low[1]
        if geometry.is_ct:
            room = min(0.42 * min(depth, field_x), 95.0)
            half_width = room * rng.uniform(0.5, 0.95)
            half_depth = min(half_width * rng.uniform(0.85, 1.15), room)
            center_z = middle_z + (room - half_depth) * rng.uniform(-0.3, 0.3)
            rim, rim_power, press = 1.0, 2.0, 0.0
        else:
            room = min(0.47 * field_x, 115.0)
            half_width = room * rng.uniform(0.5, 1)
            # A breast that fills its volume is the rule wherever the slices are counted from the thickness.
            thickest = min(depth, 80.0)
            half_depth = min(rng.triangular(min(20.0, 0.5 * depth), 0.9 * thickest, 1.15 * thickest), thickest) / 2
            center_z = low[0] + half_depth
            rim = min(half_depth * rng.triangular(0.4, 1.5, 4) / min(length, half_width), 1.0)
            rim_power, press = rng.uniform(1.8, 3.0), rng.uniform(0, 0.2) * (rng.random() < 0.3)
        return cls(
            center_mm=(center_z, chest_wall, middle_x + (room - half_width) * rng.uniform(-0.7, 0.7)),
            radii_mm=(half_depth, length, half_width),
            squareness=rng.uniform(1.6, 2.6),
            lean=rng.uniform(-0.25, 0.25),
            ripples=tuple(rng.normal(0, 0.015, 4)),
            rim=rim,
            rim_power=rim_power,
            widest=rng.uniform(-0.25, 0.25) * (not geometry.is_ct),
            tilt=tuple(rng.uniform(-0.2, 0.2, 2) * (not geometry.is_ct)),
            press=press,
        )

    @classmethod
    def clinical(cls, grid: Grid, size_mm: Sequence[float], rng: np.random.Generator) -> "Outline":
        """A compressed breast of this thickness, length and width, in ranges that cover patients' (Pinto et al. 2022).

        Their surface leaves the plates up to 45 mm short of the nipple. The thicker they are, the lower it is widest.
        """
        thickness, length, width = size_mm
        rim = min(thickness**0.6 * rng.triangular(1.2, 4.5, 9) / length, 1.0)
        droop = np.tan(np.radians(rng.uniform(0, 5))) * (rng.random() < 0.2)
        low, aside = grid.low_mm, max(grid.size_mm[2] - width, 0) * rng.uniform(-0.3, 0.3)
        return cls(
            center_mm=(low[0] + thickness / 2, low[1], grid.center_mm[2] + aside),
            radii_mm=(thickness / 2, length, width / 2),
            squareness=rng.triangular(1.35, 1.9, 2.7),
            lean=rng.uniform(-0.35, 0.35),
            ripples=tuple(rng.normal(0, 0.015, 4)),
            rim=rim,
            rim_power=rng.triangular(1.7, 2.4, 3.4),
            widest=rng.normal(0.011 * (50 - thickness), 0.2),
            tilt=(rng.normal(-0.12, 0.22), rng.normal(0, 0.15)),
            press=rng.uniform(0.02, 0.45),
            skew=rng.uniform(-0.2, 0.2),
            side_rim=float(np.exp(rng.uniform(-0.9, 0.3))),
            flare=tuple(rng.normal(0, 0.6, 2) * (rng.random() < 0.7)),
            droop=min(float(droop), 0.2 * thickness / length),
        )

    def varied(self, rng: np.random.Generator, *, pendant: bool) -> "Outline":
        """A shape of the same size from wider ranges: more pointed, more lopsided, and often pressed harder."""
        shape = replace(self, squareness=rng.uniform(1.35, 2.6), skew=rng.uniform(-0.3, 0.3))
        if pendant:
            return shape
        return replace(
            shape,
            rim=min(self.rim * rng.uniform(0.9, 1.6), 1.0),
            side_rim=float(np.exp(rng.uniform(-0.8, 0.3))),
            rim_power=rng.uniform(1.7, 2.9),
            press=rng.uniform(0, 0.5) ** 1.3 * (rng.random() < 0.7),
        )

    def with_thickness(self, thickness_mm: float) -> "Outline":
        """The same shape on the same support."""
        half, (z, y, x) = thickness_mm / 2, self.center_mm
        return replace(self, center_mm=(z - self.radii_mm[0] + half, y, x), radii_mm=(half, *self.radii_mm[1:]))

    def oblique(self, grid: Grid, rng: np.random.Generator, axilla: int = 0) -> "Outline":
        """As thick and as long, but running off one side of the volume toward the axilla, with the tip still within.

        `axilla` is -1 or 1 for that side of x, and 0 draws it.
        """
        axilla, field_mm = axilla or rng.choice([-1, 1]), grid.size_mm[2]
        half_width = field_mm * rng.uniform(0.6, 0.8)
        middle = grid.center_mm[2] + axilla * (half_width - field_mm * rng.uniform(0.33, 0.45))
        return replace(
            self,
            center_mm=(*self.center_mm[:2], middle),
            radii_mm=(*self.radii_mm[:2], half_width),
            lean=0.0,
            skew=(grid.center_mm[2] + field_mm * rng.uniform(-0.08, 0.08) - middle) / half_width,
            side_rim=min(self.radii_mm[2] / half_width, 1.0),
        )

    def with_fold(self, rng: np.random.Generator) -> "Outline":
        """An oblique outline with an inframammary fold, on the side that its tip is nearer to."""
        side, half_width = np.sign(self.skew), self.radii_mm[1] * rng.uniform(0.3, 0.5)
        middle = self.center_mm[2] + side * (self.radii_mm[2] + half_width * rng.uniform(0.1, 0.5))
        return replace(self, abdomen_mm=(middle, half_width, self.radii_mm[1] * rng.uniform(0.08, 0.2)))

    @property
    def extent_x_mm(self) -> tuple[float, float]:
        """Bounds on the breast from side to side."""
        middle, half_width, _ = self.abdomen_mm or (self.center_mm[2], 0, 0)
        low, high = self.center_mm[2] - 1.1 * self.radii_mm[2], self.center_mm[2] + 1.1 * self.radii_mm[2]
        return min(low, middle - half_width), max(high, middle + half_width)

    def box(self, voxel_mm: float) -> Grid:
        """Voxels of about this size that hold the breast, from the support to the paddle."""
        (z, y, _), (half, length, _), (low, high) = self.center_mm, self.radii_mm, self.extent_x_mm
        size = np.array([2 * half, 1.1 * length, high - low])
        shape = np.maximum(np.ceil(size / voxel_mm), 2)
        return Grid.from_corner(shape, size / shape, (z - half, y, low))

    @property
    def tip_mm(self) -> np.ndarray:
        reach = 1 / (1 + self._ripple(np.zeros(())))
        aside = self.skew + self.lean * reach**2
        _, y, x = np.add(self.center_mm, np.multiply(self.radii_mm, (0, reach, aside)))
        return np.array([self.center_mm[0] + self.radii_mm[0] * self._widest_at(y, x), y, x])

    def _widest_at(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        along, across = (y - self.center_mm[1]) / self.radii_mm[1], (x - self.center_mm[2]) / self.radii_mm[2]
        widest = np.clip(self.widest + self.tilt[0] * along + self.tilt[1] * across, -0.6, 0.6)
        if not any(self.flare):
            return widest
        flare = np.where(across < 0, *self.flare) * np.minimum(across**2, 1) * np.exp(-((along / 0.4) ** 2))
        return np.clip(widest + flare, -0.95, 0.95)

    def to_plate_mm(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The distance to the support or the paddle, whichever is nearer."""
        height = z - self.center_mm[0]
        return self.radii_mm[0] - np.maximum(-height, height + self.droop * (y - self.center_mm[1]))

    def _ripple(self, angle: np.ndarray) -> np.ndarray:
        return sum((a * np.cos((k + 2) * angle + k) for k, a in enumerate(self.ripples)), np.zeros_like(angle))

    def in_plane(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        along = np.abs(y - self.center_mm[1]) / self.radii_mm[1]
        across = (x - self.center_mm[2]) / self.radii_mm[2] - self.skew - self.lean * along**2
        across = across / (1 - self.skew * np.tanh(3 * across))
        radius = (along**self.squareness + np.abs(across) ** self.squareness) ** (1 / self.squareness)
        angle = np.arctan2(across, along)
        radius = radius * (1 + self._ripple(angle))
        rim = np.minimum(self.rim * self.side_rim ** (np.sin(angle) ** 2), 1)
        outward = 1 - (1 - radius) / rim
        if self.abdomen_mm:
            middle, half_width, reach = self.abdomen_mm
            abdomen = np.hypot((x - middle) / half_width, (y - self.center_mm[1]) / reach)
            outward = -np.logaddexp(-outward / _CREASE, -abdomen / _CREASE) * _CREASE
        return np.maximum(outward, 0) ** self.rim_power

    def in_depth(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        widest = self._widest_at(y, x)
        height = (z - self.center_mm[0]) / self.radii_mm[0] - widest
        return (np.abs(height) / (1 + self.press - np.sign(height) * widest)) ** self.rim_power

    def contains(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.asarray((self.in_plane(y, x) + self.in_depth(z, y, x) < 1) & (self.to_plate_mm(z, y) > 0))

    def spans(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(y, 2): in each row, the first and the past-the-last column that may touch the breast."""
        plane = _plane_table(self, y.tobytes(), x.tobytes())
        near = plane[..., 0] < np.minimum(1 + _MARGIN_MM * np.sqrt(plane[..., 1]), FAR_OUTSIDE)
        return np.column_stack([near.argmax(1), (len(x) - near[:, ::-1].argmax(1)) * near.any(1)])

    def tables(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What the drawing kernel looks up.

        (y, x, 5): `in_plane`, its squared gradient, the widest section's z, and 1 over the reach below and above that.
        (z, y): `to_plate_mm`. (samples, 2): `in_depth` and its slope, for 0 to 1 times the reach.
        """
        share = np.linspace(0, 1, _SAMPLES)
        profile = np.stack([share**self.rim_power, self.rim_power * share ** (self.rim_power - 1)], -1)
        return _plane_table(self, y.tobytes(), x.tobytes()), self.to_plate_mm(z[:, None], y), profile

    def near(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(y, x): the points within about 2 mm of the breast, found on a sample of them if they are close together."""
        step = int(_SAMPLE_MM / max(np.diff(axis[:2]).sum() for axis in (y, x)).clip(min=0.01))
        if step < 2:
            return np.ones((len(y), len(x)), bool)
        inside = scipy.ndimage.maximum_filter(self.in_plane(y[::step, None], x[::step]) < 1, 7)
        return np.asarray(inside[np.arange(len(y))[:, None] // step, np.arange(len(x)) // step])


@lru_cache(maxsize=1)  # a large volume is drawn in slabs, which share this
def _plane_table(outline: Outline, along_y: bytes, along_x: bytes) -> np.ndarray:
    y, x = np.frombuffer(along_y), np.frombuffer(along_x)
    table, half = np.zeros((len(y), len(x), 5)), outline.radii_mm[0]
    table[..., 0] = FAR_OUTSIDE
    rows, cols = np.nonzero(outline.near(y, x) & (y >= outline.center_mm[1])[:, None])
    for start in range(0, len(rows), 2**14):  # in pieces that fit the processor's cache
        j, k = rows[start : start + 2**14], cols[start : start + 2**14]
        plane, widest = outline.in_plane(y[j], x[k]), outline._widest_at(y[j], x[k])
        nudged = outline.in_plane(y[j] + _NUDGE_MM, x[k]), outline.in_plane(y[j], x[k] + _NUDGE_MM)
        slope = ((nudged[0] - plane) ** 2 + (nudged[1] - plane) ** 2) / _NUDGE_MM**2
        reaches = (1 / (half * (1 + outline.press + side * widest)) for side in (1, -1))
        table[j, k] = np.stack([plane, slope, outline.center_mm[0] + half * widest, *reaches], -1)
    return table


@inlined
def depth_under_surface(
    plane: np.ndarray, profile: np.ndarray, z: float, j: int, k: int, height_mm: float, width_mm: float
) -> tuple[float, float]:
    """From `Outline.tables`: about how far a voxel lies under the free surface, and its extent across that surface."""
    per_reach = plane[j, k, 3] if z < plane[j, k, 2] else plane[j, k, 4]
    sample = int(min(abs(z - plane[j, k, 2]) * per_reach, 1.0) * (len(profile) - 1) + 0.5)
    inside = 1 - plane[j, k, 0] - profile[sample, 0]
    across, up = plane[j, k, 1], (profile[sample, 1] * per_reach) ** 2  # the squares of its slopes
    per_slope = 1 / math.sqrt(across + up + 1e-12)
    return inside * per_slope, math.sqrt(across * width_mm**2 + up * height_mm**2) * per_slope


@inlined
def share_under(depth_mm: float, extent_mm: float) -> float:
    """How much of a voxel lies under a flat surface, from its centre's depth and its extent across that surface."""
    if depth_mm <= -0.499 * extent_mm:
        return 0.0
    return 1.0 if depth_mm >= 0.499 * extent_mm else 0.5 + depth_mm / extent_mm
