"""What a reconstructor may offer beyond its `forward`. It takes part in a protocol by having the methods."""

from collections.abc import Iterable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np
from torch import Tensor

from dbt_lightning.geometry import Geometry
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan


@runtime_checkable
class HasOwnLoss(Protocol):
    """A model that does not learn from its result's error."""

    def own_loss(self, inputs: Scan | Tensor, target: Tensor | None) -> Tensor | None:
        """The training loss, in place of `loss=`. None leaves this batch to `loss=`."""


@runtime_checkable
class FitsConstants(Protocol):
    """A model that looks at its data before it trains."""

    def before_training(self, inputs: Iterable[Scan | Tensor]) -> None:
        """It is given the inputs of the first few batches, which are made only if they are read."""


@runtime_checkable
class KeepsState(Protocol):
    """A model that keeps more than its weights from step to step. A resumed run then goes on exactly."""

    def training_state(self) -> object:
        """Tensors and plain values for a checkpoint."""

    def load_training_state(self, state: object) -> None:
        """Take back a `training_state`."""


@runtime_checkable
class AdaptsWeights(Protocol):
    """A model that can start from the weights of another size of itself."""

    def adapted(self, weights: dict[str, Tensor], settings: Mapping[str, object]) -> dict[str, Tensor]:
        """The weights of a model of this class with other `settings`, fitted to this one as far as they can be."""


@runtime_checkable
class RefinesSlices(Protocol):
    """A network that cleans up a classical reconstruction, `slices` at a time along `axis`, and trains on patches."""

    axis: int
    slices: int

    def needs_air(self, geometry: Geometry) -> bool:
        """Whether its patches must also show air, which it would otherwise fill with tissue."""

    def prepare(self, scan: Scan, projector: Projector) -> Tensor:
        """The classical reconstruction that the network starts from."""

    def training_volumes(self, scan: Scan, projector: Projector) -> tuple[Tensor, Tensor]:
        """The input and the target that training cuts its patches from."""

    def noisy_target(self, held_out: Scan, projector: Projector, start: Tensor) -> Tensor:
        """What stands in for the label where there is none: the classical reconstruction of other data."""

    def on_patches(self, patches: Tensor) -> Tensor:
        """(batch, slices, height, width) to the same, in 1/mm."""

    def refine(self, volume: Tensor) -> Tensor:
        """The network's result for a whole volume."""


@runtime_checkable
class CutsPatches(Protocol):
    """A model that cuts its own training patches from a scan."""

    def patches(
        self, scan: Scan, projector: Projector, count: int, size: int | None, rng: np.random.Generator
    ) -> tuple[Tensor, Tensor]:
        """So many inputs, and their labels."""

    def patches_key(self) -> str:
        """A digest of the weights that `patches` depends on."""
