"""What is known of how a breast was compressed and exposed, as values."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from dbt_lightning.errors import InputError

GLAND_ERROR = "error in glandularity"
"""The name of the figure whose uncertainty is what the others leave in a breast's glandularity."""


@dataclass(frozen=True)
class Figure:
    """One figure of an exposure, such as the thickness."""

    name: str
    value: float
    unit: str
    uncertainty: float
    """One standard deviation. It is 0 for a figure that the user gave."""
    source: str

    def __str__(self) -> str:
        spread = f" ± {float(f'{self.uncertainty:.2g}'):g}" * (self.uncertainty > 0)
        return f"{self.name}: {float(f'{self.value:.4g}'):g}{spread}{f' {self.unit}' * bool(self.unit)}, {self.source}"


@dataclass(frozen=True, kw_only=True)
class Paddle:
    """The shape of a compressed breast's top. The default is flat, and lies exactly at the scan's thickness."""

    slope: float = 0.0
    """The mm by which it falls for each mm from the chest wall."""
    spot_depth_mm: float = 0.0
    """How far a spot paddle presses its part of the breast below the rest."""
    spot_y_mm: float = 0.0
    spot_x_mm: float = 0.0
    spot_radius_mm: float = 0.0
    spot_squareness: float = 2.0
    """The exponent of the spot's outline, a superellipse: 2 is a circle."""
    spot_edge_mm: float = 1.0
    """The scale of the logistic curve along which the tissue rises beside the spot."""
    room_mm: float = 0.0
    """How much higher the top may lie than was estimated. Methods leave that room open."""

    def __post_init__(self) -> None:
        is_sound = min(self.slope, self.spot_depth_mm, self.room_mm) >= 0 and self.spot_edge_mm > 0
        if not (is_sound and self.spot_squareness >= 1 and math.isfinite(sum(astuple(self)))):
            raise InputError("A paddle's slope, depth and room must be 0 or more, and its edge above 0.")

    @property
    def is_flat(self) -> bool:
        return not self.slope and not self.spot_depth_mm

    def drop_mm(self, y_mm: np.ndarray, x_mm: np.ndarray) -> np.ndarray:
        """How far it lies below the scan's thickness at these points, which broadcast against each other."""
        drop = self.slope * y_mm.clip(min=0)
        if not self.spot_depth_mm:
            return drop
        down, across = (np.abs(at) ** self.spot_squareness for at in (y_mm - self.spot_y_mm, x_mm - self.spot_x_mm))
        inside_mm = self.spot_radius_mm - (down + across) ** (1 / self.spot_squareness)
        return np.asarray(drop + self.spot_depth_mm * (1 + np.tanh(inside_mm / (2 * self.spot_edge_mm))) / 2)
