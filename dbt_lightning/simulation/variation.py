"""The slow changes in attenuation within fat and within gland, without which the truth would be two flat tones."""

from collections.abc import Sequence

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid

_WAVES = 12  # along each axis
_WAVELENGTHS_MM = (3.0, 60.0)


class Variation:
    """A smooth random factor whose mean is 1. It is a sum of separable waves, and so is cheap to draw on any grid."""

    def __init__(self, percent: float, seed: int | Sequence[int]) -> None:
        if not 0 < percent <= 10:
            raise InputError(f"The variation of fat and gland must be from 0 to 10 percent, not {percent}.")
        rng = np.random.default_rng((*np.atleast_1d(seed), 0, 26))
        low, high = np.log(_WAVELENGTHS_MM)
        self.wavenumbers = 2 * np.pi / np.exp(rng.uniform(low, high, (3, _WAVES)))
        self.phases = rng.uniform(0, 2 * np.pi, (3, _WAVES))
        amplitudes = rng.standard_normal((_WAVES,) * 3) / np.sqrt(sum(k**2 for k in np.ix_(*self.wavenumbers)))
        # A product of three cosines has a mean square of 1/8.
        self.amplitudes = (amplitudes * percent / 100 / np.sqrt((amplitudes**2).sum() / 8)).astype(np.float32)

    def apply(self, volume: np.ndarray, grid: Grid) -> None:
        """Multiply a volume on this grid by the factor, in place."""
        along_z, along_y, along_x = (
            np.cos(np.outer(grid.axis_mm(axis), self.wavenumbers[axis]) + self.phases[axis]).astype(np.float32)
            for axis in range(3)
        )
        for image, amplitudes in zip(volume, np.tensordot(along_z, self.amplitudes, 1), strict=True):
            image *= 1 + along_y @ amplitudes @ along_x.T
