"""From a stated air kerma to the number of photons that the tube emits."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.physics.materials import AIR, Material, require
from dbt_lightning.physics.spectrum import Spectrum, Tube

KERMA_DEPTH_MM = 40.0
"""How far from the chest wall a compressed breast's air kerma is stated."""

_MAX_KERMA_MGY = 1e6


def check_exposure(air_kerma_mgy: float, energy_kev: float | None, tube: Tube | None) -> None:
    """What can be refused before a volume is read."""
    if not 0 < air_kerma_mgy <= _MAX_KERMA_MGY:
        raise InputError(f"air_kerma_mgy must be above 0 and at most {_MAX_KERMA_MGY:g}, not {air_kerma_mgy:g}.")
    if energy_kev is not None:
        Spectrum.line(energy_kev)
        if tube not in (None, Tube()):
            raise InputError("Give either energy_kev, for one energy, or the tube's settings, for a spectrum.")
    require("xraylib", *(["spekpy"] if energy_kev is None else []))


@dataclass(frozen=True)
class Exposure:
    spectrum: Spectrum
    tube: Tube | None
    """With its voltage, filter and half-value layer filled in, or None for one energy."""
    mgy_per_tally: float
    """Turns a `Tally`'s keV/g into mGy."""

    @classmethod
    def of(
        cls,
        air_kerma_mgy: float,
        energy_kev: float | None,
        tube: Tube | None,
        *,
        ray_mm: Any,
        paddle: tuple[Material, float] | None,
        thickness_mm: float | None,
    ) -> "Exposure":
        """The exposure whose unscattered photons give this air kerma at the end of a (z, y, x) ray from the source."""
        check_exposure(air_kerma_mgy, energy_kev, tube)
        distance = float(np.linalg.norm(ray_mm))
        path = [(paddle[0], paddle[1] * distance / abs(ray_mm[0]))] if paddle else []
        path.append((AIR, distance - math.fsum(mm for _, mm in path)))
        if energy_kev is None:
            tube = (tube or Tube()).completed(thickness_mm)
            spectrum = tube.spectrum(path)
            if tube.hvl_mm_al is None:
                tube = replace(tube, hvl_mm_al=round(spectrum.behind(path).hvl_mm_al(), 3))
        else:
            tube, spectrum = None, Spectrum.line(energy_kev)
        return cls(spectrum, tube, air_kerma_mgy * (distance / 10) ** 2 / spectrum.behind(path).air_kerma())
