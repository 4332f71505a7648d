"""Which breast a scan shows, and where our axes point in the patient."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dbt_lightning.errors import InputError


class View(NamedTuple):
    gantry_deg: float
    """Its usual one for a left breast. A right breast has the opposite."""
    code: str
    old_code: str
    meaning: str


VIEWS = {
    "CC": View(0, "399162004", "R-10242", "cranio-caudal"),
    "XCCL": View(0, "399192008", "R-1024A", "cranio-caudal exaggerated laterally"),
    "XCCM": View(0, "399101009", "R-1024B", "cranio-caudal exaggerated medially"),
    "MLO": View(45, "399368009", "R-10226", "medio-lateral oblique"),
    "ML": View(90, "399260004", "R-10224", "medial-lateral"),
    "ISO": View(135, "441555000", "R-40AAA", "inferomedial to superolateral oblique"),
    "FB": View(180, "399196006", "R-10244", "caudo-cranial"),
    "SIO": View(-45, "399188001", "R-102D0", "superolateral to inferomedial oblique"),
    "LM": View(-90, "399352003", "R-10228", "latero-medial"),
    "LMO": View(-135, "399099002", "R-10230", "latero-medial oblique"),
}
"""With their SNOMED CT codes, and the older SRT ones (DICOM PS3.16, CID 4014)."""

_WORDS = (("right", "left"), ("front", "back"), ("head", "feet"))


@dataclass(frozen=True)
class Positioning:
    """Our x, y and z are right-handed in the patient too. Under an upright gantry they are right, front and head."""

    laterality: Literal["L", "R"] | None = None
    view: str | None = None
    gantry_deg: float = 0.0
    """How far the C-arm, and with it z, is turned from the patient's head toward her right."""
    has_implant: bool | None = None
    """None where the header does not say."""

    def __post_init__(self) -> None:
        if (
            self.laterality not in ("L", "R", None)
            or self.view not in (*VIEWS, None)
            or not abs(self.gantry_deg) <= 180
        ):
            raise InputError(
                f"A positioning has the laterality L or R, a view among {', '.join(VIEWS)}, and a gantry angle within "
                "180 degrees."
            )

    @property
    def axes(self) -> np.ndarray:
        """Its rows are our x, y and z, as (right, front, head)."""
        sin, cos = math.sin(math.radians(self.gantry_deg)), math.cos(math.radians(self.gantry_deg))
        return np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]]).round(12)

    def toward(self, x: float = 0, y: float = 0, z: float = 0) -> str:
        """One of our directions in words, such as "right and feet"."""
        direction = np.array([x, y, z]) @ self.axes
        largest_first = np.argsort(-np.abs(direction), kind="stable")
        return " and ".join(_WORDS[i][int(direction[i] < 0)] for i in largest_first if abs(direction[i]) > 0.3)

    def __str__(self) -> str:
        breast = {"L": "left breast", "R": "right breast", None: "breast of no stated side"}[self.laterality]
        return (
            f"{breast}{f', {self.view}' * bool(self.view)}; +x is toward the patient's {self.toward(x=1)}, and +z "
            f"toward her {self.toward(z=1)}"
        )
