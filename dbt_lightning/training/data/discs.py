"""Other objects on another scanner, through `phantom` and `vary` alone."""

import numpy as np

from dbt_lightning.geometry import Geometry
from dbt_lightning.simulation.disc import Disc
from dbt_lightning.training.data.module import SimulatedScans


class AcrylicDiscs(SimulatedScans):
    """Discs with holes, scanned over a third to all of the geometry's arc, from any start."""

    def phantom(self, seed: tuple[int, ...]) -> Disc:
        return Disc(seed)

    def vary(self, rng: np.random.Generator) -> Geometry:
        views = 1 + round((self.geometry.views - 1) * rng.integers(3, 10) / 9)
        return self.geometry.select_views(slice(views)).turned(rng.uniform(0, 360))
