"""The energies that a source emits: one line, or a tube's spectrum from SpekPy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.errors import InputError, suggest
from dbt_lightning.physics import materials
from dbt_lightning.physics.materials import AIR, HIGHEST_KEV, Material, attenuation_per_mm

_LOWEST_LINE_KEV = 5.0
_KVP_RANGE = {"W": (20, 150), "Mo": (20, 50), "Rh": (20, 50)}
_ANODE_ANGLE_DEG = 20  # assumed; fitting the filter to the half-value layer takes up most of its effect
_WINDOW_MM = 1.0  # of beryllium; assumed, as in the correction of scans
_THICKEST_FILTER_G_PER_CM2, _THICKEST_FILTER_MM = 10, 20

_W_RH = ((27, 0.519), (28, 0.530), (29, 0.538), (30, 0.547), (31, 0.557))
"""kV and half-value layer for breasts of 30 to 39 mm, 40 to 49 and so on (Teuwen et al. 2021, Table 1)."""

Layers = Sequence[tuple[Material, float]]
"""Materials in the beam, each with its thickness in mm."""


class Spectrum(NamedTuple):
    energies_kev: np.ndarray
    photons: np.ndarray

    @classmethod
    def line(cls, energy_kev: float) -> "Spectrum":
        if not _LOWEST_LINE_KEV <= energy_kev <= HIGHEST_KEV:
            raise InputError(f"energy_kev must be from {_LOWEST_LINE_KEV:g} to {HIGHEST_KEV:g}, not {energy_kev:g}.")
        return cls(np.array([float(energy_kev)]), np.ones(1))

    def behind(self, layers: Layers) -> "Spectrum":
        """The photons that cross these layers untouched."""
        depth = sum(attenuation_per_mm(material, self.energies_kev) * mm for material, mm in layers)
        return Spectrum(self.energies_kev, self.photons * np.exp(-depth))

    def normalised(self) -> "Spectrum":
        return Spectrum(self.energies_kev, self.photons / self.photons.sum())

    def air_kerma(self) -> float:
        """In keV/g, if these photons cross one cm²."""
        transfer = materials.interactions(AIR).transfer_cm2_per_g[materials.energy_index(self.energies_kev)]
        return float(np.sum(self.photons * self.energies_kev * transfer))

    def hvl_mm_al(self) -> float:
        aluminium, half = materials.element("Al"), self.air_kerma() / 2
        return float(scipy.optimize.brentq(lambda mm: self.behind([(aluminium, mm)]).air_kerma() - half, 0, 50))


@dataclass(frozen=True, kw_only=True)
class Tube:
    """An x-ray tube, with its filter's thickness or its half-value layer at the breast. Each follows from the other.

    Where both are set, the filter is made as thick as the half-value layer requires.

    What is left out follows the examination: W/Rh by breast thickness for DBT (Teuwen et al. 2021, Table 1), and W/Al
    at 49 kV and 1.4 mm for breast CT (Fu et al. 2020).
    """

    kvp: float | None = None
    hvl_mm_al: float | None = None
    anode: str = "W"
    filter: str | None = None
    filter_mm: float | None = None

    def __post_init__(self) -> None:
        if self.anode not in _KVP_RANGE:
            raise InputError(f"There is no anode '{self.anode}'. {suggest(self.anode, _KVP_RANGE)}")
        if self.kvp is None or (self.hvl_mm_al is None and self.filter_mm is None):
            if (self.kvp, self.hvl_mm_al, self.anode, self.filter, self.filter_mm) != (None, None, "W", None, None):
                raise InputError(
                    "A tube of your own needs its voltage, and its half-value layer or its filter's thickness, "
                    "such as tube.kvp=28 tube.hvl_mm_al=0.53, or tube.kvp=28 tube.filter=Rh tube.filter_mm=0.05."
                )
            return
        if self.filter_mm is not None and (self.filter is None or not 0 <= self.filter_mm <= _THICKEST_FILTER_MM):
            raise InputError(f"tube.filter_mm must be from 0 to {_THICKEST_FILTER_MM}, and needs tube.filter.")
        low, high = _KVP_RANGE[self.anode]
        if not low <= self.kvp <= high:
            raise InputError(f"tube.kvp must be from {low} to {high} for a {self.anode} anode, not {self.kvp:g}.")

    def completed(self, thickness_mm: float | None) -> "Tube":
        """With its voltage and filter set, for a compressed breast of this thickness, or for breast CT if None."""
        if self.kvp is not None:
            return replace(self, filter=self.filter or ("Al" if thickness_mm is None else "Rh"))
        if thickness_mm is None:
            return Tube(kvp=49, hvl_mm_al=1.4, filter="Al")
        kvp, hvl = _W_RH[min(max(round(thickness_mm) // 10 - 3, 0), len(_W_RH) - 1)]
        return Tube(kvp=kvp, hvl_mm_al=hvl, filter="Rh")

    def spectrum(self, path: Layers) -> Spectrum:
        """What a completed tube emits, given what lies between it and the place where its half-value layer holds."""
        assert self.kvp is not None and self.filter is not None
        foil, wanted = materials.element(self.filter), self.hvl_mm_al
        unfiltered = _unfiltered(self.anode, self.kvp)
        if wanted is None:
            assert self.filter_mm is not None
            filtered = unfiltered.behind([(materials.element("Be"), _WINDOW_MM), (foil, self.filter_mm)])
            if filtered.photons.sum() < 1e-6:
                raise InputError(f"{self.filter_mm:g} mm of {self.filter} stop the whole beam. Check tube.filter_mm.")
            return filtered.normalised()

        def hvl(mm: float) -> float:
            return unfiltered.behind([(foil, mm), *path]).normalised().hvl_mm_al()

        thickest = _THICKEST_FILTER_G_PER_CM2 / foil.density_g_per_cm3 * 10
        thickest = min(thickest, 10 / attenuation_per_mm(foil, unfiltered.energies_kev).min())  # still lets some by
        if not hvl(0) <= wanted <= hvl(thickest):
            raise InputError(
                f"tube.hvl_mm_al={wanted:g} is out of reach: {self.anode}/{self.filter} at {self.kvp:g} kV gives "
                f"{hvl(0):.2f} to {hvl(thickest):.2f} mm of Al at the breast. Check tube.kvp and tube.filter."
            )
        return unfiltered.behind([(foil, scipy.optimize.brentq(lambda mm: hvl(mm) - wanted, 0, thickest))]).normalised()


@lru_cache(maxsize=32)
def _unfiltered(anode: str, kvp: float) -> Spectrum:
    tube = materials.optional("spekpy").Spek(kvp=kvp, th=_ANODE_ANGLE_DEG, targ=anode, dk=0.2)
    return Spectrum(*tube.get_spectrum()).normalised()
