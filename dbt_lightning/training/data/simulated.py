"""The DataModules of simulated breasts, one for each kind of scan."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.bands import Band
from dbt_lightning.models import DBCN, DNGAN, FBP, FIRST, Reconstructor
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import Phantom, random_breast
from dbt_lightning.training.data.packing import packed, unpacked
from dbt_lightning.training.data.simulation import SimulatedScans
from dbt_lightning.training.data.source import Draw

# Further converged than a low dose allows, so that a label is also sharper than its input.
_LABEL = {"iterations": 12, "subsets": 9, "delta": 10}


class DBTVolumes(SimulatedScans):
    """Compressed breasts and their tomosynthesis scans, in 3D."""

    def __init__(self, geometry: Geometry, **options: Any) -> None:
        if geometry.is_2d or geometry.is_ct:
            raise InputError(
                "data=dbt_volumes needs a 3D geometry with a limited arc. data=auto picks what suits this one."
            )
        super().__init__(geometry, **options)


class CoronalSlices(SimulatedScans):
    """Coronal slices with their fan-beam sinograms, by default at the three noise levels of Teuwen et al. (2021)."""

    def __init__(self, geometry: Geometry, **options: Any) -> None:
        if not geometry.is_2d:
            raise InputError(
                "data=coronal_slices needs a 2D geometry, such as dbtor_fan. data=auto picks what suits this one."
            )
        defaults: dict[str, Any] = {"photons": [4000, 16000, 64000], "reuse": 4, "val_cases": 12, "test_cases": 24}
        super().__init__(geometry, **defaults | options)


class _Reconstructed(SimulatedScans):
    """Cases whose label is itself a reconstruction. They are costly, so each has one noise sample and is cached."""

    def given_and_label(self, draw: Draw, photons: float | None) -> tuple[Scan, Tensor]:
        raise NotImplementedError

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        @torch.no_grad()
        def make() -> tuple[Tensor, ...]:
            scan, label = self.given_and_label(draw, photons)
            return packed(replace(scan, label=label, lesions=()))

        def load() -> Scan:
            return unpacked(self.stored(draw, photons, make), self.given_geometry(draw.geometry))[0]

        scan = self.memory.get((draw, photons), load)
        return scan.select_band(replace(band, geometry=self.given_geometry(band.geometry))) if band else scan


class BreastCT(_Reconstructed):
    """Pendant breasts on an orbit. A model is given every `every`-th view, as in Fu et al. (2020).

    The label is the `target`: FDK or FIRST of all views, or the phantom itself. A breast is made to fit the volume.
    With `slab`, the volume is instead a cut from a longer one, so that a laptop can afford fine voxels.
    """

    def __init__(
        self,
        geometry: Geometry,
        *,
        every: int = 3,
        target: Literal["fdk", "first", "phantom"] = "fdk",
        slab: bool = False,
        **options: Any,
    ) -> None:
        if not geometry.is_ct:
            raise InputError(
                "data=breast_ct needs an orbit, such as koning_bct. data=auto picks what suits this geometry."
            )
        if not 1 <= every <= geometry.views / 4:
            raise InputError(f"data.every must be from 1 to a quarter of the {geometry.views} views, not {every}.")
        options = {"photons": 1000.0, "phantoms": 24, "val_cases": 2, "test_cases": 4, "cache": True} | options
        super().__init__(geometry, **options)
        self.every, self.target, self.slab = every, target, slab

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.every, self.target, *["slab"] * self.slab

    def phantom(self, seed: tuple[int, ...]) -> Phantom:
        if not self.slab:
            return super().phantom(seed)
        grid = self.geometry.grid
        (nz, ny, nx), (z, y, x) = grid.shape, grid.center_mm
        # As long as the field is wide, with the slab a fifth of the way from the chest wall.
        rows = max(round(grid.size_mm[2] / grid.voxel_mm[1]), ny)
        whole = Grid((nz, rows, nx), grid.voxel_mm, (z, y + 0.3 * (rows - ny) * grid.voxel_mm[1], x))
        options: dict[str, Any] = {"recipe": self.recipe, "table": self.tissues, "gland_percent": self.gland_percent}
        return random_breast(self.geometry.with_grid(whole), seed, **options)

    def given_geometry(self, geometry: Geometry) -> Geometry:
        return geometry.select_views(slice(None, None, self.every))

    def given_and_label(self, draw: Draw, photons: float | None) -> tuple[Scan, Tensor]:
        full = self.noiseless(draw).measured(photons, self.detector, np.random.default_rng((*draw.variant, 2)))
        references: dict[str, type[Reconstructor]] = {"fdk": FBP, "first": FIRST}
        label = full.label if self.target == "phantom" else references[self.target]()(full, Projector(full.geometry))
        assert label is not None
        return full.select_views(range(0, full.geometry.views, self.every)), label


class DosePairs(_Reconstructed):
    """A low-dose scan, labelled with the reconstruction of the same breast at `dose_ratio` times the dose.

    Thickness and density vary from breast to breast, and the exposure by up to `exposure_spread` either way. Each
    breast gets many more calcifications than usual, so that a denoiser learns to keep them.
    """

    speck_radii_mm = (0.07, 0.22)

    def __init__(
        self,
        geometry: Geometry,
        *,
        dose_ratio: float = 100.0,
        exposure_spread: float = 1.3,
        **options: Any,
    ) -> None:
        DNGAN(layers=2, filters=1).check(geometry)
        if dose_ratio <= 1 or exposure_spread < 1:
            raise InputError("data.dose_ratio must be above 1, and data.exposure_spread at least 1.")
        options = {"photons": 1000.0, "specks_per_cm3": 40.0, "val_cases": 2, "test_cases": 3, "cache": True} | options
        super().__init__(geometry, **options)
        if None in self.levels:
            raise InputError("data=dose_pairs needs noise. Give photons=N.")
        self.dose_ratio, self.exposure_spread = dose_ratio, exposure_spread

    def identity(self) -> tuple[Any, ...]:
        return *super().identity(), self.dose_ratio, self.exposure_spread

    def given_and_label(self, draw: Draw, photons: float | None) -> tuple[Scan, Tensor]:
        assert photons is not None
        rng, clean = np.random.default_rng((*draw.variant, 2)), self.noiseless(draw)
        photons *= self.exposure_spread ** rng.uniform(-1, 1)
        low, high = (clean.measured(photons * ratio, self.detector, rng) for ratio in (1, self.dose_ratio))
        return low, DBCN(**_LABEL)(high, Projector(high.geometry))
