"""Cutting training samples from a source's cases: whole volumes, bands or patches, and many from each case."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.correction.field.splitting import VARIANTS, split
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Band, Bands
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import Batch, PendingBatch, cut_patch, stack_patches
from dbt_lightning.training.data.cache import source_digest
from dbt_lightning.training.data.source import Draw, Source, random_band, require_counts
from dbt_lightning.training.data.stream import pool_entry

_PATCHES_PER_REUSE, _MOST_OWN_PATCHES, _POOL_BYTES = 32, 512, 3e8  # limits on the patches that are kept of a large case


@dataclass(eq=False, repr=False, kw_only=True)
class Sampler:
    """Batch i is a pure function of the seed and i. Rank r holds samples r * batch_size onward of a step, so that the
    ranks together match one larger batch.

    Args:
        band_rows: train on bands of this many detector rows instead of whole volumes.
        patch, tissue_patches: for models that train on patches, the side of one (None for whole slices), and whether
            it must be over half tissue.
        reuse: how many samples are cut from one case, each with its own noise, band or patch.
        thickness_slack_mm: a quarter of the samples overstate their thickness by up to this much, as an estimate does.
        thickness_error_mm: a third of them misreport it by up to this much either way, as a paddle's gauge does.
        seed: of the training stream. Validation and test cases do not depend on it.
    """

    batch_size: int = 2
    band_rows: int | None = None
    patch: int | None = None
    tissue_patches: bool = True
    reuse: int = 12
    thickness_slack_mm: float = 0.0
    thickness_error_mm: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        require_counts(batch_size=self.batch_size, reuse=self.reuse, band_rows=self.band_rows, patch=self.patch)
        if min(self.seed, self.thickness_slack_mm) < 0:
            raise InputError("seed and data.thickness_slack_mm must be 0 or more.")
        if not 0 <= self.thickness_error_mm <= 10:
            raise InputError(f"data.thickness_error_mm must be from 0 to 10, not {self.thickness_error_mm}.")

    def scans(self, source: Source, step: int, rank: int, with_whole: bool) -> PendingBatch:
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

    def patches(self, source: Source, step: int, rank: int, model: Any, projector: Callable[..., Projector]) -> Batch:
        """Patches of what the model's networks are given, with their targets."""
        cuts_its_own = hasattr(model, "patches")
        made_by = model.patches_key if cuts_its_own else type(model).prepare.__qualname__
        kind = made_by, source_digest(model), repr(projector)
        entry, samples = pool_entry(step, self.reuse, np.random.default_rng((self.seed, step, 5))), []
        for slot, rng in self._slots(step, rank):
            if source.band_only:  # large cases are few, so that their patches stay cached, and the slots share them
                entry, slot = pool_entry(step, self.reuse, rng), 0
            draw = self._draw(source, (*entry, slot), *self._field(source, entry))
            variant = int(np.random.default_rng((self.seed, *entry, slot, 29)).integers(VARIANTS)) * bool(
                source.split_by
            )
            what: Any = (*kind, source.split_by, variant) if source.split_by else kind
            if source.band_only or cuts_its_own:
                what = *what, self.patch, self.tissue_patches, self.reuse, getattr(model, "slices", 1)
                make = partial(self._pool, source, draw, model, projector, variant)
                inputs, targets = source.remembered(draw, what, make)
                samples.append((inputs[index := int(rng.integers(len(inputs)))].float(), targets[index].float()))
            else:
                volumes = source.remembered(draw, what, partial(_volumes, source, draw, model, projector, variant))
                samples.append(cut_patch(volumes, model.axis, model.slices, self.patch, self.tissue_patches, rng))
        return stack_patches(samples)

    def _pool(self, source: Source, draw: Draw, model: Any, projector: Any, variant: int = 0) -> tuple[Tensor, ...]:
        """Many patches of one case, which take less room than its volumes."""
        rng = np.random.default_rng((*draw.variant, 11))
        if hasattr(model, "patches"):
            scan, count = _labelled(source, draw), min(self.reuse * _PATCHES_PER_REUSE, _MOST_OWN_PATCHES)
            return tuple(model.patches(scan, projector(scan.geometry), count, self.patch, rng))
        volumes = _volumes(source, draw, model, projector, variant)
        cut = partial(cut_patch, volumes, model.axis, model.slices, self.patch, self.tissue_patches, rng)
        first = cut()
        count = min(self.reuse * _PATCHES_PER_REUSE, int(_POOL_BYTES / sum(part.nbytes for part in first)))
        pool = stack_patches([first, *(cut() for _ in range(count - 1))])
        return pool.inputs, pool.target  # type: ignore[return-value]

    def _slots(self, step: int, rank: int) -> list[tuple[int, np.random.Generator]]:
        slots = range(rank * self.batch_size, (rank + 1) * self.batch_size)
        return [(slot, np.random.default_rng((self.seed, step, slot, 8))) for slot in slots]

    def _field(self, source: Source, entry: tuple[int, int]) -> tuple[Geometry, Band | None]:
        """An entry's geometry and, if its cases are made only as bands, its band."""
        geometry = source.vary(rng := np.random.default_rng((self.seed, *entry, 6)))
        return geometry, random_band(geometry, source.band_only, rng) if source.band_only else None

    def _draw(self, source: Source, key: tuple[int, ...], geometry: Geometry, band: Band | None) -> Draw:
        draw = source.training_draw((self.seed, *key, 7), geometry)
        return draw._replace(geometry=band.geometry, field=geometry) if band else draw

    def _finished(self, made: Callable[[Any], Scan], whole: Scan | None, rng: np.random.Generator, device: Any) -> Scan:
        """One sample on a device, with any error in its thickness."""
        scan, slack_mm, error_mm = made(device), self.thickness_slack_mm, self.thickness_error_mm
        if slack_mm and scan.thickness_mm and rng.random() < 0.25:
            scan = replace(scan, thickness_mm=scan.thickness_mm + slack_mm * rng.random() ** 2)
        if error_mm and scan.thickness_mm and rng.random() < 1 / 3:
            scan = replace(scan, thickness_mm=max(scan.thickness_mm + rng.uniform(-error_mm, error_mm), 1.0))
        return replace(scan, whole=replace(whole, thickness_mm=scan.thickness_mm)) if whole else scan


def _labelled(source: Source, draw: Draw) -> Scan:
    scan = source.fixed_scan(draw, source.levels[np.random.default_rng(draw.variant).integers(len(source.levels))])
    if scan.label is None and not source.split_by:
        raise InputError("A model that trains on patches needs labels, or loss=view_split or loss=dose_split.")
    return scan


@torch.no_grad()
def _volumes(
    source: Source, draw: Draw, model: Any, projector: Callable[..., Projector], variant: int = 0
) -> tuple[Tensor, ...]:
    scan = _labelled(source, draw)
    rows = Bands(scan.geometry).complete_voxels() if source.band_only else slice(None)  # those that have all their rays
    if source.split_by:
        given, held_out = split(scan, source.split_by, variant)
        start = model.prepare(given, projector(given.geometry))
        volumes = start, model.noisy_target(held_out, projector(held_out.geometry), start)
    else:
        volumes = model.training_volumes(scan, projector(scan.geometry))
    return tuple(volume[:, rows].contiguous() for volume in volumes)
