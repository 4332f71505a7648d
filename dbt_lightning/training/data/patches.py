"""Patches of what a model's networks are given, with their targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.splitting import split
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.io.digests import digest
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.protocols import CutsPatches, RefinesSlices
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import Batch
from dbt_lightning.training.data.source import Draw, Source

ProjectorClass = Callable[[Geometry], Projector]
Pair = tuple[Tensor, Tensor]
_Index = tuple[Tensor | slice, ...]

_TRIES = 24  # of a random patch, before the fullest one so far will do
_MOST_OWN_PATCHES, _POOL_BYTES = 512, 3e8  # limits on the patches that are kept of one case


@dataclass(frozen=True)
class Patcher:
    """Cuts patches from a source's cases for one model, and has the source keep what they are cut from."""

    source: Source
    model: Reconstructor
    projector: ProjectorClass
    size: int | None
    tissue_only: bool | None

    @cached_property
    def _code(self) -> str:
        return digest([type(self.model), self.projector])

    def patch(self, draw: Draw, variant: int, pool_size: int, rng: np.random.Generator) -> Pair:
        """A large case is kept as a pool of patches, which take less room than its volumes.

        `variant` says how a loss that needs no label splits the scan.
        """
        what = self._code, self.source.split_by, variant
        if isinstance(self.model, CutsPatches):
            made_by, make = self.model.patches_key(), partial(self._own_pool, self.model, draw, pool_size)
        else:
            model = cast(RefinesSlices, self.model)
            made_by, volumes = type(model).prepare.__qualname__, partial(self._volumes, model, draw, variant)
            if not self.source.band_only:
                return self._cut(model, self.source.remembered(draw, (*what, made_by), volumes), rng)
            make = partial(self._pool, model, volumes, draw, pool_size)
        shape = self.size, self.tissue_only, pool_size, getattr(self.model, "slices", 1)
        inputs, targets = self.source.remembered(draw, (*what, made_by, *shape), make)
        return inputs[index := int(rng.integers(len(inputs)))].float(), targets[index].float()

    def _own_pool(self, model: CutsPatches, draw: Draw, count: int) -> Pair:
        scan, rng = self._scan(draw), np.random.default_rng((*draw.variant, 11))
        return model.patches(scan, self.projector(scan.geometry), min(count, _MOST_OWN_PATCHES), self.size, rng)

    def _pool(self, model: RefinesSlices, volumes: Callable[[], Pair], draw: Draw, count: int) -> Pair:
        cut = partial(self._cut, model, volumes(), np.random.default_rng((*draw.variant, 11)))
        first = cut()
        count = min(count, int(_POOL_BYTES / sum(part.nbytes for part in first)))
        inputs, targets = zip(first, *(cut() for _ in range(count - 1)), strict=True)
        return torch.stack(inputs), torch.stack(targets)

    def _cut(self, model: RefinesSlices, volumes: Sequence[Tensor], rng: np.random.Generator) -> Pair:
        tissue_only = self.tissue_only
        if tissue_only is None and self.size:
            tissue_only = not model.needs_air(self.source.geometry) or rng.random() < 0.5
        return cut_patch(volumes, model.axis, model.slices, self.size, bool(tissue_only), rng)

    def _scan(self, draw: Draw) -> Scan:
        levels = self.source.levels
        scan = self.source.fixed_scan(draw, levels[np.random.default_rng(draw.variant).integers(len(levels))])
        if scan.label is None and not self.source.split_by:
            raise InputError("A model that trains on patches needs labels, or loss=view_split or loss=dose_split.")
        return scan

    @torch.no_grad()
    def _volumes(self, model: RefinesSlices, draw: Draw, variant: int) -> Pair:
        scan = self._scan(draw)
        if self.source.split_by:
            given, held_out = split(scan, self.source.split_by, variant)
            start = model.prepare(given, self.projector(given.geometry))
            target = model.noisy_target(held_out, self.projector(held_out.geometry), start)
        else:
            start, target = model.training_volumes(scan, self.projector(scan.geometry))
        rows = Bands(scan.geometry).complete_voxels() if self.source.band_only else slice(None)  # with all their rays
        return start[:, rows].contiguous(), target[:, rows].contiguous()


def cut_patch(
    pair: Sequence[Tensor], axis: int, slices: int, size: int | None, tissue_only: bool, rng: np.random.Generator
) -> Pair:
    """The same (slices, height, width) patch of an input and a target volume, whole slices if `size` is None.

    With `tissue_only` the patch is over half tissue, as in the tissue-of-interest selection of Fu et al. (2020).
    Whole slices come from anywhere: a network with instance norm that never saw one of air turns its noise into tissue.
    """
    tissue_only = tissue_only and size is not None
    inputs, target = (volume.movedim(axis, 0) for volume in pair)
    count, *plane = inputs.shape
    sizes = [min(size or side, side) for side in plane]
    level = 0.3 * float(target.flatten()[::37].quantile(0.98)) if tissue_only else 0.0
    best: tuple[float, _Index] = (-1.0, ())
    for _ in range(_TRIES):
        stack = (torch.arange(slices) + int(rng.integers(count)) - slices // 2).clamp(0, count - 1)
        corner = [int(rng.integers(side - wanted + 1)) for side, wanted in zip(plane, sizes, strict=True)]
        where: _Index = (stack, *(slice(at, at + wanted) for at, wanted in zip(corner, sizes, strict=True)))
        share = float((target[where] > level).float().mean()) if tissue_only else 1.0
        best = max(best, (share, where), key=lambda found: found[0])
        if share > 0.5:
            break
    return inputs[best[1]], target[best[1]]


def stack_patches(patches: Sequence[Pair]) -> Batch:
    """Patches of volumes of different sizes are padded with air."""
    height, width = (max(patch.shape[dim] for patch, _ in patches) for dim in (-2, -1))
    inputs, target = (
        torch.stack([functional.pad(p, (0, width - p.shape[-1], 0, height - p.shape[-2])) for p in side])
        for side in zip(*patches, strict=True)
    )
    return Batch(inputs, target)
