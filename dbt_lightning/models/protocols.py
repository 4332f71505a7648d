"""What a reconstructor may offer beyond its `forward`. It takes part in a protocol by having the methods."""

from typing import Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan


@runtime_checkable
class RefinesSlices(Protocol):
    """A network that cleans up a classical reconstruction, `slices` at a time along `axis`, and trains on patches."""

    axis: int
    slices: int

    def prepare(self, scan: Scan, projector: Projector) -> Tensor:
        """The classical reconstruction that the network starts from."""

    def training_volumes(self, scan: Scan, projector: Projector) -> tuple[Tensor, Tensor]:
        """The input and the target that training cuts its patches from."""

    def noisy_target(self, held_out: Scan, projector: Projector, start: Tensor) -> Tensor:
        """What stands in for the label where there is none: the classical reconstruction of other data."""

    def on_patches(self, patches: Tensor) -> Tensor:
        """(batch, slices, height, width) to the same, in 1/mm."""


@runtime_checkable
class CutsPatches(Protocol):
    """A model that cuts its own training patches from a scan."""

    def patches(
        self, scan: Scan, projector: Projector, count: int, size: int | None, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """So many inputs, and their labels."""

    def patches_key(self) -> str:
        """A digest of the weights that `patches` depends on."""
