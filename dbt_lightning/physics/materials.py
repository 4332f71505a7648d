"""What things are made of, and how photons interact with them, from xraylib."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dbt_lightning.errors import InputError
from dbt_lightning.physics.tissues import COMPOSITION_PERCENT, DENSITY_G_PER_CM3, Tissue

LOWEST_KEV, HIGHEST_KEV = 1.0, 150.0
STEPS_PER_KEV = 100
ENERGIES_KEV = np.maximum(np.arange(round(HIGHEST_KEV * STEPS_PER_KEV) + 1) / STEPS_PER_KEV, LOWEST_KEV)
"""Where cross sections are tabulated: finely enough to need no interpolation."""
ELECTRON_KEV = 510.99895

_HC_KEV_ANGSTROM = 12.39842
_ANGLE_ENERGIES_KEV = np.geomspace(LOWEST_KEV, HIGHEST_KEV, 200)
_COSINES = np.cos(np.linspace(np.pi, 0, 721))
_QUANTILES = np.linspace(0, 1, 513)
_MOMENTA_PER_ANGSTROM = np.geomspace(1e-3, HIGHEST_KEV / _HC_KEV_ANGSTROM, 400)


def require(*packages: str, purpose: str = "Computing dose") -> None:
    for name in packages:
        if find_spec(name) is None:
            raise InputError(f"{purpose} needs {name}. Install it with: pip install {name}")


def optional(name: str) -> ModuleType:
    require(name)
    return import_module(name)


@dataclass(frozen=True)
class Material:
    density_g_per_cm3: float
    shares: tuple[tuple[str, float], ...]
    """Each element's symbol and its share of the mass."""

    @classmethod
    def of(cls, density_g_per_cm3: float, parts_by_mass: Mapping[str, float]) -> "Material":
        total = sum(parts_by_mass.values())
        return cls(density_g_per_cm3, tuple((symbol, part / total) for symbol, part in parts_by_mass.items()))


AIR = Material.of(0.001205, {"C": 0.0124, "N": 75.5267, "O": 23.1781, "Ar": 1.2827})
WATER = Material.of(1.0, {"H": 11.1898, "O": 88.8102})
PMMA = Material.of(1.19, {"H": 8.0541, "C": 59.9846, "O": 31.9613})
CARBON_FIBRE = Material.of(1.6, {"H": 2.5, "C": 89.5, "O": 8.0})  # assumed, with its epoxy
PET = Material.of(1.4, {"H": 4.1959, "C": 62.5017, "O": 33.3025})
SILICONE = Material.of(0.97, {"H": 8.156, "C": 32.394, "O": 21.576, "Si": 37.874})  # polydimethylsiloxane
SALINE = Material.of(1.005, {"H": 11.089, "O": 88.011, "Na": 0.354, "Cl": 0.546})  # 0.9% of salt
ADIPOSE, GLAND, SKIN = (
    Material.of(DENSITY_G_PER_CM3[tissue], COMPOSITION_PERCENT[tissue])
    for tissue in (Tissue.ADIPOSE, Tissue.GLAND, Tissue.SKIN)
)


def breast_mixture(gland_share: float) -> Material:
    """Fat and gland evenly mixed, with this share of gland by mass. Their volumes add."""
    density = 1 / (gland_share / GLAND.density_g_per_cm3 + (1 - gland_share) / ADIPOSE.density_g_per_cm3)
    fat = dict(ADIPOSE.shares)
    return Material.of(density, {s: gland_share * share + (1 - gland_share) * fat[s] for s, share in GLAND.shares})


def element(symbol: str) -> Material:
    xraylib = optional("xraylib")
    try:
        return Material.of(xraylib.ElementDensity(xraylib.SymbolToAtomicNumber(symbol)), {symbol: 1})
    except ValueError:
        raise InputError(f"There is no element '{symbol}'. Give its symbol, such as Rh, Ag, Mo, Al or Cu.") from None


def energy_index(energy_kev: ArrayLike) -> np.ndarray:
    return np.rint(np.multiply(energy_kev, STEPS_PER_KEV)).astype(np.int64)


ANGLE_ROW = np.rint(np.interp(ENERGIES_KEV, _ANGLE_ENERGIES_KEV, np.arange(len(_ANGLE_ENERGIES_KEV)))).astype(np.int64)
"""For each of `ENERGIES_KEV`, its row in `Interactions.cosines`."""


class Interactions(NamedTuple):
    per_mm: np.ndarray
    """(energy, 3): linear coefficients of photoelectric absorption, coherent scatter and incoherent scatter."""
    transfer_cm2_per_g: np.ndarray
    """(energy,): the mass energy-transfer coefficient, with fluorescence absorbed where it starts."""
    cosines: np.ndarray
    """(2, row, quantile): evenly spaced quantiles of the scattering angle's cosine, coherent then incoherent."""


@cache
def _element_tables(symbol: str) -> tuple[np.ndarray, np.ndarray]:
    """Cross sections (energy, 3) in cm²/g, and F² and S per gram (2, momentum)."""
    xraylib, vectorised = optional("xraylib"), optional("xraylib_np")
    number = xraylib.SymbolToAtomicNumber(symbol)
    numbers = np.array([number])
    sections = [f(numbers, ENERGIES_KEV)[0] for f in (vectorised.CS_Photo, vectorised.CS_Rayl, vectorised.CS_Compt)]
    form, binding = (f(numbers, _MOMENTA_PER_ANGSTROM)[0] for f in (vectorised.FF_Rayl, vectorised.SF_Compt))
    return np.stack(sections, axis=1), np.stack([form**2, binding]) / xraylib.AtomicWeight(number)


def attenuation_per_mm(material: Material, energy_kev: np.ndarray) -> np.ndarray:
    index = energy_index(energy_kev)
    sections = sum(share * _element_tables(symbol)[0][index].sum(-1) for symbol, share in material.shares)
    return np.asarray(sections * material.density_g_per_cm3 / 10)


@lru_cache(maxsize=16)
def interactions(material: Material) -> Interactions:
    """Tables for one material, whose atoms scatter independently of each other."""
    sections, factors = (
        np.sum([share * _element_tables(symbol)[part] for symbol, share in material.shares], axis=0) for part in (0, 1)
    )
    energy = _ANGLE_ENERGIES_KEV[:, None]
    momentum = energy / _HC_KEV_ANGSTROM * np.sqrt((1 - _COSINES) / 2)
    form_squared, binding = (np.interp(momentum, _MOMENTA_PER_ANGSTROM, factor) for factor in factors)
    kept = 1 / (1 + energy / ELECTRON_KEV * (1 - _COSINES))
    thomson, klein_nishina = 1 + _COSINES**2, kept**2 * (kept + 1 / kept - 1 + _COSINES**2)

    cumulative = scipy.integrate.cumulative_trapezoid(
        [thomson * form_squared, klein_nishina * binding], _COSINES, initial=0
    )
    cosines = [[np.interp(_QUANTILES, row / row[-1], _COSINES) for row in rows] for rows in cumulative]
    # xraylib's own CS_Energy is not used: for air at 20 keV it gives 0.355 cm²/g, where NIST has 0.539.
    lost = (
        scipy.integrate.cumulative_trapezoid(klein_nishina * binding * (1 - kept), _COSINES)[:, -1]
        / cumulative[1, :, -1]
    )
    transfer = sections[:, 0] + sections[:, 2] * np.interp(ENERGIES_KEV, _ANGLE_ENERGIES_KEV, lost)
    return Interactions(sections * material.density_g_per_cm3 / 10, transfer, np.array(cosines, dtype=np.float32))
