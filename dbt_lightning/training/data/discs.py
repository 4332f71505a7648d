"""Other objects on another scanner."""

from dataclasses import replace

import numpy as np
import torch

from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.grid import resample
from dbt_lightning.models.discs.disc_net import fitted_per_mm
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.disc import Disc
from dbt_lightning.training.data.presets import SimulatedScans
from dbt_lightning.training.data.simulation import Simulation
from dbt_lightning.training.data.source import Draw, Seed

_NINTHS = {3: 0.32, 4: 0.25, 5: 0.16, 6: 0.1, 7: 0.07, 8: 0.05, 9: 0.05}  # narrow arcs have the most to teach
_FINE_MM = 0.31  # voxels that are already half of those that the networks work on


class DiscSimulation(Simulation):
    def clean(self, draw: Draw) -> Scan:
        """The label has the one attenuation that best explains the hardened scan."""
        disc, geometry = self.scene.phantom(self.geometry, draw), draw.geometry
        assert isinstance(disc, Disc)
        grid = geometry.grid if geometry.voxel_mm[2] < _FINE_MM else geometry.grid.subdivided((2, 1, 2))
        share = torch.from_numpy(disc.background(grid)) / disc.per_mm
        paths_mm = Projector(geometry.with_grid(grid))(share)
        scan = disc.recorded(Scan(disc.harden(paths_mm * disc.per_mm), geometry))
        return replace(scan, label=resample(share, grid, geometry.grid) * fitted_per_mm(scan.projections, paths_mm))


class AcrylicDiscs(SimulatedScans):
    """Discs with holes, scanned over a third to all of the geometry's arc, from any start."""

    source_class = DiscSimulation

    def phantom(self, seed: Seed) -> Disc:
        return Disc(seed)

    def vary(self, rng: np.random.Generator) -> Geometry:
        views = 1 + round((self.geometry.views - 1) * rng.choice(list(_NINTHS), p=list(_NINTHS.values())) / 9)
        return self.geometry.select_views(slice(views)).turned(rng.uniform(0, 360))
