"""A detector's blur and noise, as a value."""

import math
from dataclasses import dataclass

import numpy as np

from dbt_lightning.errors import InputError


@dataclass(frozen=True)
class Detector:
    """How the detector blurs and what noise it adds, for an unbinned pixel. The defaults are an ideal detector."""

    blur_sigma_pixels: float = 0.0
    """The standard deviation of a Gaussian blur."""
    readout_photons: float = 0.0
    """The standard deviation of the readout noise."""
    mtf: tuple[tuple[float, float], ...] | None = None
    """Pairs of a frequency in cycles/mm and the modulation there. They replace the Gaussian."""

    def __post_init__(self) -> None:
        if not (0 <= self.blur_sigma_pixels < math.inf and 0 <= self.readout_photons < math.inf):
            raise InputError("A detector's blur_sigma_pixels and readout_photons must be finite, and 0 or more.")
        if self.mtf is not None:
            table = np.array(self.mtf, dtype=float).reshape(-1, 2)
            rising = len(table) > 1 and table[0, 0] >= 0 and (np.diff(table[:, 0]) > 0).all()
            if not rising or not ((table[:, 1] >= 0) & (table[:, 1] <= 1)).all():
                raise InputError(
                    "A detector's mtf must list at least two [cycles_per_mm, modulation] pairs, "
                    "with rising frequencies and modulations from 0 to 1."
                )
