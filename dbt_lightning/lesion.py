"""A finding in a breast, as a value."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Lesion:
    """A mass or a calcification: an ellipsoid, with its centre and radii in (z, y, x) order."""

    kind: Literal["mass", "calcification"]
    center_mm: tuple[float, float, float]
    radii_mm: tuple[float, float, float]
