"""Breast tissues: labels, attenuation, density and composition."""

from enum import IntEnum
from typing import Literal

import numpy as np


class Tissue(IntEnum):
    AIR = 0
    ADIPOSE = 1
    GLAND = 2
    SKIN = 3
    MASS = 4
    CALCIFICATION = 5
    OTHER = 6
    """Vessels and the like: they attenuate as gland, but count as neither fat nor gland."""
    MUSCLE = 7
    """It attenuates as gland too, within 3%."""
    IMPLANT = 8
    """Of silicone."""
    SALINE_IMPLANT = 9


TissueTable = Literal["dbt", "dir_dbtnet_paper", "ct"]

_ATTENUATION_PER_MM = {  # adipose, gland, skin, calcium oxalate, silicone
    "dbt": (0.0512, 0.0798, 0.0854, 0.88, 0.2),  # 20 keV (Teuwen et al. 2021)
    "dir_dbtnet_paper": (0.0456, 0.0802, 0.0802, 0.88, 0.2),  # Su et al. 2021
    "ct": (0.0243, 0.0311, 0.0329, 0.20, 0.052),  # 35 keV, assumed
}
_MASS_OVER_GLAND, _SALINE_OVER_GLAND = 1.05, 1.03

DENSITY_G_PER_CM3 = {Tissue.ADIPOSE: 0.93, Tissue.GLAND: 1.04, Tissue.SKIN: 1.09}

COMPOSITION_PERCENT = {  # by mass (Hammerstein et al. 1979)
    tissue: dict(zip(("H", "C", "N", "O", "P", "S", "K", "Ca"), (*major, *[minor] * 4), strict=True))
    for tissue, major, minor in (
        (Tissue.ADIPOSE, (11.2, 61.9, 1.7, 25.1), 0.025),
        (Tissue.GLAND, (10.2, 18.4, 3.2, 67.7), 0.125),
        (Tissue.SKIN, (9.8, 17.8, 5.0, 66.7), 0.175),
    )
}


def attenuation_per_mm(table: TissueTable = "dbt") -> np.ndarray:
    """Each tissue's attenuation, indexed by `Tissue`."""
    adipose, gland, skin, calcification, silicone = _ATTENUATION_PER_MM[table]
    mass, saline = _MASS_OVER_GLAND * gland, _SALINE_OVER_GLAND * gland
    return np.array([0, adipose, gland, skin, mass, calcification, gland, gland, silicone, saline], dtype=np.float32)
