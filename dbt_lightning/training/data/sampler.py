"""Cutting training samples from a source's cases: whole volumes, bands or patches, and many from each case."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from dbt_lightning.correction.field.splitting import VARIANTS
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band
from dbt_lightning.models import Reconstructor
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import Batch, PendingBatch
from dbt_lightning.training.data.patches import Patcher, ProjectorClass, stack_patches
from dbt_lightning.training.data.source import Deferred, Draw, Seed, Source, random_band, require_counts
from dbt_lightning.training.data.stream import pool_entry

_PATCHES_PER_REUSE = 32  # that are kept of a large case
_VISIT_STEPS = 24


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """Batch i is a pure function of the seed and i. Rank r holds samples r * batch_size onward of a step, so that the
    ranks together match one larger batch.

    Args:
        band_rows: train on bands of this many detector rows instead of whole volumes.
        patch, tissue_patches: for models that train on patches, the side of one (None for whole slices), and whether
            it must be over half tissue. By default it must, but half come from anywhere if the model must learn air.
        reuse: how many samples are cut from one case, each with its own noise, band or patch.
        thickness_slack_mm: a quarter of the samples overstate their thickness by up to this much, as an estimate does.
        thickness_error_mm: a third of them misreport it by up to this much either way, as a paddle's gauge does.
        visits: how often the very same batch comes, 24 steps apart. DiscNet takes one more iteration each time.
        seed: of the training stream. Validation and test cases do not depend on it.
    """

    batch_size: int = 2
    band_rows: int | None = None
    patch: int | None = None
    tissue_patches: bool | None = None
    reuse: int = 12
    thickness_slack_mm: float = 0.0
    thickness_error_mm: float = 0.0
    visits: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require_counts(batch_size=self.batch_size, reuse=self.reuse, visits=self.visits)
        require_counts(band_rows=self.band_rows, patch=self.patch)
        if min(self.seed, self.thickness_slack_mm) < 0:
            raise InputError("seed and data.thickness_slack_mm must be 0 or more.")
        if not 0 <= self.thickness_error_mm <= 10:
            raise InputError(f"data.thickness_error_mm must be from 0 to 10, not {self.thickness_error_mm}.")

    def batch(
        self, source: Source, step: int, rank: int, model: Reconstructor | None, projector: ProjectorClass = Projector
    ) -> Batch | PendingBatch:
        """Patches for a model that trains on them, and otherwise scans."""
        if self.visits > 1:
            turn, lane = divmod(step, _VISIT_STEPS)
            step = lane + _VISIT_STEPS * ((turn + lane) // self.visits)  # so that neighbouring steps differ in age
        if model is not None and model.trains_on_patches:
            return self._patches(source, step, rank, Patcher(source, model, projector, self.patch, self.tissue_patches))
        sampler = self if source.shares_geometry else replace(self, batch_size=1)
        return sampler._scans(source, step, rank, with_whole=model is not None and model.needs_whole_breast)

    def _scans(self, source: Source, step: int, rank: int, with_whole: bool) -> PendingBatch:
        """Scans of one geometry. `with_whole` gives each band its whole breast in coarse voxels."""
        shared = np.random.default_rng((self.seed, step, 5))
        entry = pool_entry(step, self.reuse, shared)
        geometry, band = self._field(source, entry)
        cut = random_band(geometry, self.band_rows, shared) if self.band_rows and not band else None
        samples = []
        for slot, rng in self._slots(step, rank):
            draw = self._draw(source, (*entry, slot), geometry, band)
            photons = source.levels[rng.integers(len(source.levels))]
            whole = source.whole(draw, photons, rng) if with_whole and (band or cut) else None
            samples.append(partial(self._finished, source.deferred(draw, photons, rng, cut), whole, rng))
        band = band or cut
        return PendingBatch(samples, band.complete if band else None)

    def _patches(self, source: Source, step: int, rank: int, patcher: Patcher) -> Batch:
        entry, samples = pool_entry(step, self.reuse, np.random.default_rng((self.seed, step, 5))), []
        for slot, rng in self._slots(step, rank):
            if source.band_only:  # large cases are few, so that their patches stay cached, and the slots share them
                entry, slot = pool_entry(step, self.reuse, rng), 0
            draw = self._draw(source, (*entry, slot), *self._field(source, entry))
            variant = np.random.default_rng((self.seed, *entry, slot, 29)).integers(VARIANTS) if source.split_by else 0
            samples.append(patcher.patch(draw, int(variant), self.reuse * _PATCHES_PER_REUSE, rng))
        return stack_patches(samples)

    def _slots(self, step: int, rank: int) -> list[tuple[int, np.random.Generator]]:
        slots = range(rank * self.batch_size, (rank + 1) * self.batch_size)
        return [(slot, np.random.default_rng((self.seed, step, slot, 8))) for slot in slots]

    def _field(self, source: Source, entry: tuple[int, int]) -> tuple[Geometry, Band | None]:
        """An entry's geometry and, if its cases are made only as bands, its band."""
        geometry = source.vary(rng := np.random.default_rng((self.seed, *entry, 6)))
        return geometry, random_band(geometry, source.band_only, rng) if source.band_only else None

    def _draw(self, source: Source, key: Seed, geometry: Geometry, band: Band | None) -> Draw:
        draw = source.training_draw((self.seed, *key, 7), geometry)
        return draw._replace(geometry=band.geometry, field=geometry) if band else draw

    def _finished(
        self, made: Deferred, whole: Scan | None, rng: np.random.Generator, device: torch.device | str
    ) -> Scan:
        """One sample on a device, with any error in its thickness."""
        scan, slack_mm, error_mm = made(device), self.thickness_slack_mm, self.thickness_error_mm
        if slack_mm and scan.thickness_mm and rng.random() < 0.25:
            scan = replace(scan, thickness_mm=scan.thickness_mm + slack_mm * rng.random() ** 2)
        if error_mm and scan.thickness_mm and rng.random() < 1 / 3:
            scan = replace(scan, thickness_mm=max(scan.thickness_mm + rng.uniform(-error_mm, error_mm), 1.0))
        return replace(scan, whole=replace(whole, thickness_mm=scan.thickness_mm)) if whole else scan
