"""A finding in a breast, as a value."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

from dbt_lightning.errors import InputError, suggest

Kind = Literal["mass", "calcification", "metal"]
Shape = Literal[
    "ellipsoid", "round", "lobulated", "spiculated", "stellate", "distortion", "asymmetry", "segmented", "irregular",
    "linear", "branching", "vascular", "clip",
]  # fmt: skip

_ELONGATED = ("linear", "branching", "vascular", "clip")
_DIFFUSE = ("distortion", "asymmetry")


@dataclass(frozen=True)
class Lesion:
    """A mass, a calcification or a piece of metal, with its centre and radii in (z, y, x) order.

    `dbt_lightning.simulation.LesionGenerator` makes realistic ones.
    """

    kind: Kind
    center_mm: tuple[float, float, float]
    radii_mm: tuple[float, float, float]
    """Those of the ellipsoid that has the same volume, spicules aside. For an elongated or a diffuse shape, half its
    length."""
    shape: Shape = "ellipsoid"
    """A "stellate" mass has many fine spicules. A "segmented" one is a patient's own, and its phantom has its shape."""
    seed: int = 0
    """Determines the details of the shape, such as where its lobes and spicules lie."""
    held_out: bool = False
    """Whether the shape is drawn by the generator that is kept for testing."""
    attenuation_per_mm: float | None = None
    """None takes the tissue table's value for a mass or a calcification, and titanium's for metal."""

    def __post_init__(self) -> None:
        for name, value, known in (("kind", self.kind, get_args(Kind)), ("shape", self.shape, get_args(Shape))):
            if value not in known:
                raise InputError(f"There is no lesion {name} '{value}'. {suggest(str(value), known)}")
        if self.held_out and self.shape in _ELONGATED + _DIFFUSE:
            raise InputError(f"The held-out generator has no shape '{self.shape}'. Leave out held_out=True.")
        if self.attenuation_per_mm is not None and not 0 <= self.attenuation_per_mm < math.inf:
            raise InputError(f"A lesion's attenuation_per_mm must be 0 or more, not {self.attenuation_per_mm}.")

    @property
    def is_diffuse(self) -> bool:
        return self.shape in _DIFFUSE

    @property
    def is_measurable(self) -> bool:
        """Whether it is a compact mass or calcification, which is what the lesion measures assume."""
        return self.kind != "metal" and self.shape not in _ELONGATED + _DIFFUSE
