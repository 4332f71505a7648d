"""Simulated cases whose label is itself a reconstruction, from more views or at a higher dose."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.models import DBCN, DNGAN, FBP, FIRST
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.packing import packed, unpacked
from dbt_lightning.training.data.simulation import Simulation
from dbt_lightning.training.data.source import Draw, Source


class _Reconstructed(Simulation):
    """The cases are costly, so each has one sample of noise and is cached with it."""

    deferred = Source.deferred

    def labelled(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        raise NotImplementedError

    def measured(self, draw: Draw, photons: float | None, rng: np.random.Generator, band: Band | None = None) -> Scan:
        @torch.no_grad()
        def make() -> tuple[Tensor, ...]:
            return packed(replace(self.labelled(draw, photons, np.random.default_rng((*draw.variant, 2))), lesions=()))

        def load() -> Scan:
            return unpacked(self.stored(draw, photons, make), self.given_geometry(draw.geometry))[0]

        scan = self.memory.get((draw, photons), load)
        return scan.select_band(replace(band, geometry=self.given_geometry(band.geometry))) if band else scan


@dataclass(eq=False, repr=False, kw_only=True)
class SparseViews(_Reconstructed):
    """Every `every`-th view of an orbit. The label is the `target`: FDK or FIRST of all views, or the phantom."""

    every: int = 3
    target: Literal["fdk", "first", "phantom"] = "fdk"

    def __post_init__(self) -> None:
        if not self.geometry.is_ct:
            raise InputError(
                "data=breast_ct needs an orbit, such as koning_bct. data=auto picks what suits this geometry."
            )
        if not 1 <= self.every <= (views := self.geometry.views) / 4:
            raise InputError(f"data.every must be from 1 to a quarter of the {views} views, not {self.every}.")
        super().__post_init__()

    def given_geometry(self, geometry: Geometry) -> Geometry:
        return geometry.select_views(slice(None, None, self.every))

    def labelled(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        full = self.noiseless(draw).measured(photons, self.detector, rng)
        if self.target != "phantom":
            reference = FBP() if self.target == "fdk" else FIRST()
            full = replace(full, label=reference(full, Projector(full.geometry)))
        return full.select_views(range(0, full.geometry.views, self.every))


@dataclass(eq=False, repr=False, kw_only=True)
class LowDose(_Reconstructed):
    """The label is DBCN at `dose_ratio` times the dose. The exposure varies by up to `exposure_spread` either way."""

    dose_ratio: float = 100.0
    exposure_spread: float = 1.3

    speck_radii_mm = (0.07, 0.22)

    def __post_init__(self) -> None:
        DNGAN(layers=2, filters=1).check(self.geometry)
        if self.dose_ratio <= 1 or self.exposure_spread < 1:
            raise InputError("data.dose_ratio must be above 1, and data.exposure_spread at least 1.")
        super().__post_init__()
        if None in self.levels:
            raise InputError("data=dose_pairs needs noise. Give photons=N.")

    def labelled(self, draw: Draw, photons: float | None, rng: np.random.Generator) -> Scan:
        assert photons is not None
        clean = self.noiseless(draw)
        photons *= self.exposure_spread ** rng.uniform(-1, 1)
        low, high = (clean.measured(photons * ratio, self.detector, rng) for ratio in (1, self.dose_ratio))
        # Further converged than a low dose allows, so that a label is also sharper than its input.
        return replace(low, label=DBCN(iterations=12, subsets=9, delta=10)(high, Projector(high.geometry)))
