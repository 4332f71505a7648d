"""The outer shape of a breast."""

from dataclasses import dataclass

import numpy as np

from dbt_lightning.geometry import Geometry

_NUDGE_MM = 0.01


@dataclass(frozen=True)
class Outline:
    """The points where `in_plane(y, x) + in_depth(z) <= 1`. Keeping the two apart makes it cheap to draw."""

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
    press: float
    """How far the free shape would reach past the plates, as a share of the half thickness."""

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
            half_width = room * rng.uniform(0.55, 1)
            # A breast that fills its volume is the rule wherever the slices are counted from the thickness.
            half_depth = min(rng.uniform(min(20.0, 0.5 * depth), 1.08 * min(depth, 80.0)), depth, 80.0) / 2
            center_z = low[0] + half_depth
            rim = min(half_depth * np.exp(rng.uniform(np.log(0.4), np.log(3.5))) / min(length, half_width), 1.0)
            rim_power, press = rng.uniform(1.8, 3.2), rng.uniform(0, 0.25) * (rng.random() < 0.45)
        return cls(
            center_mm=(center_z, chest_wall, middle_x + (room - half_width) * rng.uniform(-0.7, 0.7)),
            radii_mm=(half_depth, length, half_width),
            squareness=rng.uniform(1.7, 2.8),
            lean=rng.uniform(-0.25, 0.25),
            ripples=tuple(rng.normal(0, 0.015, 4)),
            rim=rim,
            rim_power=rim_power,
            widest=rng.uniform(-0.3, 0.3) * (not geometry.is_ct),
            press=press,
        )

    @property
    def tip_mm(self) -> np.ndarray:
        reach = 1 / (1 + self._ripple(np.zeros(())))
        return np.add(self.center_mm, np.multiply(self.radii_mm, (self.widest, reach, self.lean * reach**2)))

    def _ripple(self, angle: np.ndarray) -> np.ndarray:
        return sum((a * np.cos((k + 2) * angle + k) for k, a in enumerate(self.ripples)), np.zeros_like(angle))

    def in_plane(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        along = np.abs(y - self.center_mm[1]) / self.radii_mm[1]
        across = (x - self.center_mm[2]) / self.radii_mm[2] - self.lean * along**2
        radius = (along**self.squareness + np.abs(across) ** self.squareness) ** (1 / self.squareness)
        radius = radius * (1 + self._ripple(np.arctan2(across, along)))
        return np.maximum(1 - (1 - radius) / self.rim, 0) ** self.rim_power

    def in_depth(self, z: np.ndarray) -> np.ndarray:
        height = (z - self.center_mm[0]) / self.radii_mm[0] - self.widest
        return (np.abs(height) / (1 + self.press - np.sign(height) * self.widest)) ** self.rim_power

    def tables(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(y, x, 2) and (z, 3): each term and its squared gradient, and for z the distance to the nearer plate."""
        y = y[:, None]
        plane, depth = self.in_plane(y, x), self.in_depth(z)
        slope = ((self.in_plane(y + _NUDGE_MM, x) - plane) ** 2 + (self.in_plane(y, x + _NUDGE_MM) - plane) ** 2)
        plane = np.where(y < self.center_mm[1], 2.0, plane)
        rise = ((self.in_depth(z + _NUDGE_MM) - depth) / _NUDGE_MM) ** 2
        to_plate = self.radii_mm[0] - np.abs(z - self.center_mm[0])
        return np.stack([plane, slope / _NUDGE_MM**2], -1), np.stack([depth, rise, to_plate], -1)
