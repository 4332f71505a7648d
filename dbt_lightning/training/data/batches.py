"""What a training step is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.scan import Scan

_TRIES = 24  # of a random patch, before the fullest one so far will do


@dataclass(frozen=True)
class Batch:
    inputs: Scan | Tensor
    """Scans, or for a slice-wise model, patches (batch, slices, height, width) of its classical input."""
    target: Tensor | None = None
    """The labels, if the scans have any."""
    loss_mask: Tensor | None = None
    """Where the loss counts, if not everywhere. A band's outer voxels miss some of their rays."""
    is_rehearsal: bool = False
    """Whether these are simulated pairs among scans that have no labels. They then have a loss of their own."""

    @property
    def counts(self) -> Tensor | None:
        """Another name for `loss_mask`, which subclasses written for 0.1 read."""
        return self.loss_mask

    @property
    def size(self) -> int:
        return len(self.inputs.projections if isinstance(self.inputs, Scan) else self.inputs)

    def to(self, device: Any, **options: Any) -> "Batch":
        target = None if self.target is None else self.target.to(device, **options)
        is_dtype = isinstance(device, torch.dtype)  # the mask stays boolean
        mask = self.loss_mask if self.loss_mask is None or is_dtype else self.loss_mask.to(device, **options)
        return Batch(self.inputs.to(device, **options), target, mask, self.is_rehearsal)


def scans_in(item: Any) -> list[Scan]:
    """The single scans, with their labels, in what a validation or test loader gives."""
    if isinstance(item, Batch) and isinstance(item.inputs, Scan):
        item = item.inputs if item.target is None else replace(item.inputs, label=item.target)
    if not isinstance(item, Scan):
        raise InputError(f"Validation and test loaders must give Scans or Batches, not {type(item).__name__}.")
    return item.singles()


class PendingBatch:
    """Noiseless scans on their way to a GPU. Lightning's move to it adds their noise, corrects them and stacks them."""

    def __init__(self, samples: Sequence[Callable[[Any], Scan]], complete: np.ndarray | None) -> None:
        self.samples, self.complete = samples, complete

    def to(self, device: Any, **options: Any) -> Batch:
        return stack_scans([sample(device) for sample in self.samples], self.complete).to(device, **options)


def stack_scans(scans: Sequence[Scan], complete: np.ndarray | None) -> Batch:
    """Scans of one geometry as a batch. `complete` marks the voxels of a band that have all their rays."""
    first = scans[0]
    depth = first.geometry.grid.size_mm[0]
    blanks = [torch.as_tensor(scan.blank_counts).float() for scan in scans if scan.blank_counts is not None]
    blanks = [blank.view((1,) * (3 - blank.ndim) + blank.shape) for blank in blanks]
    masks = [scan.valid for scan in scans]
    all_valid = torch.ones((), dtype=torch.bool).expand(first.projections.shape)
    batch = replace(
        first,
        projections=torch.stack([scan.projections for scan in scans]),
        blank_counts=torch.stack(torch.broadcast_tensors(*blanks)) if len(blanks) == len(scans) else None,
        thickness_mm=torch.tensor([float(scan.thickness_mm or depth) for scan in scans]),
        valid=None if all(m is None for m in masks) else torch.stack([all_valid if m is None else m for m in masks]),
        label=None,
        lesions=(),
        paddle=first.paddle if all(scan.paddle == first.paddle for scan in scans) else Paddle(),
        whole=first.whole and stack_scans([scan.whole for scan in scans if scan.whole], None).inputs,  # type: ignore[arg-type]
    )
    labels = [scan.label for scan in scans if scan.label is not None]
    target = torch.stack(labels) if len(labels) == len(scans) else None
    return Batch(batch, target, None if complete is None else torch.from_numpy(complete))


def cut_patch(
    pair: Sequence[Tensor], axis: int, slices: int, size: int | None, tissue_only: bool, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """The same (slices, height, width) patch of an input and a target volume, whole slices if `size` is None.

    With `tissue_only` the patch is over half tissue, as in the tissue-of-interest selection of Fu et al. (2020).
    Whole slices come from anywhere: a network with instance norm that never saw one of air turns its noise into tissue.
    """
    tissue_only = tissue_only and size is not None
    inputs, target = (volume.movedim(axis, 0) for volume in pair)
    count, *plane = inputs.shape
    sizes = [min(size or side, side) for side in plane]
    level = 0.3 * float(target.flatten()[::37].quantile(0.98)) if tissue_only else 0.0
    best: tuple[float, Any] = (-1.0, None)
    for _ in range(_TRIES):
        stack = (torch.arange(slices) + int(rng.integers(count)) - slices // 2).clamp(0, count - 1)
        corner = [int(rng.integers(side - wanted + 1)) for side, wanted in zip(plane, sizes, strict=True)]
        where: Any = (stack, *(slice(at, at + wanted) for at, wanted in zip(corner, sizes, strict=True)))
        share = float((target[where] > level).float().mean()) if tissue_only else 1.0
        best = max(best, (share, where), key=lambda found: found[0])
        if share > 0.5:
            break
    return inputs[best[1]], target[best[1]]


def stack_patches(patches: Sequence[tuple[Tensor, Tensor]]) -> Batch:
    """Patches of volumes of different sizes are padded with air."""
    height, width = (max(patch.shape[dim] for patch, _ in patches) for dim in (-2, -1))
    inputs, target = (
        torch.stack([functional.pad(p, (0, width - p.shape[-1], 0, height - p.shape[-2])) for p in side])
        for side in zip(*patches, strict=True)
    )
    return Batch(inputs, target)
