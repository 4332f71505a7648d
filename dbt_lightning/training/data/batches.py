"""What a training step is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.source import Deferred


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
    def size(self) -> int:
        return len(self.inputs.projections if isinstance(self.inputs, Scan) else self.inputs)

    def to(self, device: torch.device | torch.dtype | str, non_blocking: bool = False) -> "Batch":
        target = None if self.target is None else self.target.to(device, non_blocking=non_blocking)
        is_dtype = isinstance(device, torch.dtype)  # the mask stays boolean
        mask = (
            self.loss_mask
            if self.loss_mask is None or is_dtype
            else self.loss_mask.to(device, non_blocking=non_blocking)
        )
        return Batch(self.inputs.to(device, non_blocking=non_blocking), target, mask, self.is_rehearsal)


def scans_in(item: object) -> list[Scan]:
    """The single scans, with their labels, in what a validation or test loader gives."""
    if isinstance(item, Batch) and isinstance(item.inputs, Scan):
        item = item.inputs if item.target is None else replace(item.inputs, label=item.target)
    if not isinstance(item, Scan):
        raise InputError(f"Validation and test loaders must give Scans or Batches, not {type(item).__name__}.")
    return item.singles()


class PendingBatch:
    """Noiseless scans on their way to a GPU. Lightning's move to it adds their noise, corrects them and stacks them."""

    def __init__(self, samples: Sequence[Deferred], complete: np.ndarray | None) -> None:
        self.samples, self.complete = samples, complete

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Batch:
        return stack_scans([sample(device) for sample in self.samples], self.complete).to(device, non_blocking)


def stack_scans(scans: Sequence[Scan], complete: np.ndarray | None) -> Batch:
    """Scans of one geometry as a batch. `complete` marks the voxels of a band that have all their rays."""
    first = scans[0]
    depth, device = first.geometry.grid.size_mm[0], first.projections.device
    blanks = [
        torch.as_tensor(scan.blank_counts).to(device, torch.float32) for scan in scans if scan.blank_counts is not None
    ]
    blanks = [blank.view((1,) * (3 - blank.ndim) + blank.shape) for blank in blanks]
    masks = [scan.valid for scan in scans]
    all_valid = torch.ones((), dtype=torch.bool, device=device).expand(first.projections.shape)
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
