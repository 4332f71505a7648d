"""A scanner's blur and its detector's noise, as a value."""

import math
from dataclasses import dataclass

import numpy as np

from dbt_lightning.errors import InputError


@dataclass(frozen=True)
class Detector:
    """How the scanner blurs and what noise its detector adds, for an unbinned pixel. The defaults are ideal."""

    blur_sigma_pixels: float = 0.0
    """The standard deviation of a Gaussian blur of the detected photons, which also correlates their noise."""
    readout_photons: float = 0.0
    """The standard deviation of the readout noise."""
    mtf: tuple[tuple[float, float], ...] | None = None
    """Pairs of a frequency in cycles/mm and the modulation there. They replace the Gaussian."""
    presampling_blur_mm: float = 0.0
    """The standard deviation of a Gaussian blur that leaves the noise white, as fluorescence in the absorber does."""
    focal_spot_mm: float = 0.0
    """The full width at half maximum of the tube's focal spot."""
    travel_deg: float = 0.0
    """The angle through which the tube moves during one pulse. It is 0 for a tube that stops for each view."""

    def __post_init__(self) -> None:
        if not (0 <= self.blur_sigma_pixels < math.inf and 0 <= self.readout_photons < math.inf):
            raise InputError("A detector's blur_sigma_pixels and readout_photons must be finite, and 0 or more.")
        for name, most in (("presampling_blur_mm", 1), ("focal_spot_mm", 5), ("travel_deg", 3)):
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"detector.{name} must be from 0 to {most}, not {getattr(self, name)}.")
        if self.mtf is not None:
            table = np.array(self.mtf, dtype=float).reshape(-1, 2)
            rising = len(table) > 1 and table[0, 0] >= 0 and (np.diff(table[:, 0]) > 0).all()
            if not rising or not ((table[:, 1] >= 0) & (table[:, 1] <= 1)).all():
                raise InputError(
                    "A detector's mtf must list at least two [cycles_per_mm, modulation] pairs, "
                    "with rising frequencies and modulations from 0 to 1."
                )
