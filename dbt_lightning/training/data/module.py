"""The DataModule that joins a source of cases to a sampler."""

import copy
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from typing import Any

from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.breast import Split
from dbt_lightning.training.data.batches import Batch
from dbt_lightning.training.data.precision import suit_scans
from dbt_lightning.training.data.sampler import Sampler
from dbt_lightning.training.data.source import Source
from dbt_lightning.training.data.stream import Stream
from dbt_lightning.training.data.workers import cores_per_rank

_SAMPLER_KEYS = {field.name for field in fields(Sampler)}


class ScanData(Source, LightningDataModule):
    """A `Source` with a `Sampler`, whose arguments it takes, and whose settings it offers as its own attributes."""

    holds_users_data, built_from = True, (Sampler,)

    def __init__(self, geometry: Geometry, *, num_workers: int | None = None, **options: Any) -> None:
        LightningDataModule.__init__(self)
        if (num_workers or 0) < 0:
            raise InputError(f"data.num_workers must be 0 or more, not {num_workers}.")
        self.sampler = Sampler(**{key: options.pop(key) for key in _SAMPLER_KEYS & set(options)})
        self.num_workers = num_workers
        Source.__init__(self, geometry=geometry, **options)
        if not Bands.possible(geometry) or (self.band_rows or 0) >= geometry.detector_shape[0]:
            self.band_rows: int | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.sampler, name) if name in _SAMPLER_KEYS else object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        object.__setattr__(self.sampler if name in _SAMPLER_KEYS and "sampler" in vars(self) else self, name, value)

    def batch(self, step: int, model: Any = None, rank: int = 0) -> Batch:
        """What a rank trains this model on at a step."""
        return self.pending_batch(step, model, rank).to("cpu")  # type: ignore[no-any-return]

    def pending_batch(self, step: int, model: Any, rank: int) -> Any:
        """`batch`, with the work that a device can do left until it is moved there."""
        if getattr(model, "trains_on_patches", False):
            return self.sampler.patches(self, step, rank, model, vars(self).get("projector", Projector))
        return self.sampler.scans(self, step, rank, getattr(model, "needs_whole_breast", False))

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            suit_scans(self.trainer)
            module = self.trainer.lightning_module
            self.projector = getattr(module, "projector", Projector)
            loss = getattr(module, "loss", None)
            if getattr(loss, "splits", None) and not getattr(loss, "needs_result", True):
                self.split_by = loss.splits[0]  # type: ignore[union-attr]

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        if trainer is None:
            return Stream(self.batch, lambda: 0, self.num_workers or 0)
        model, on_cpu = getattr(trainer.lightning_module, "model", None), trainer.strategy.root_device.type == "cpu"
        # On a small CPU a worker would only take cores from the training step.
        spare = cores_per_rank(trainer.num_devices) // (8 if on_cpu else 2)
        workers = self.num_workers if self.num_workers is not None else min(2 ** spare.bit_length() // 2, 8)
        is_needed = getattr(model, "trains_on_patches", False) or getattr(model, "needs_whole_breast", False)
        model = copy.deepcopy(model).cpu() if model and is_needed else None  # workers must not touch a GPU
        defers = not on_cpu and type(self).batch is ScanData.batch and trainer.precision != "64-true"
        make = partial(self.pending_batch if defers else self.batch, model=model, rank=trainer.global_rank)
        return Stream(make, lambda: trainer.global_step * trainer.accumulate_grad_batches, workers)

    def val_dataloader(self) -> "Cases":
        return Cases(self, "val")

    def test_dataloader(self) -> "Cases":
        return Cases(self, "test")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}


class Cases:
    """A split's cases. Every rank steps through them all, so that none waits, and gets False for another rank's."""

    def __init__(self, data: ScanData, split: Split) -> None:
        self.data, self.split = data, split

    def __len__(self) -> int:
        return self.data.case_count(self.split)

    def __iter__(self) -> Iterator[Scan | bool]:
        trainer = self.data.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return (self.data.case(self.split, n) if n % ranks == rank else False for n in range(len(self)))
