"""The one DataModule, which joins a source of cases to a sampler."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import final

from pytorch_lightning import LightningDataModule

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Reconstructor
from dbt_lightning.models.ranges import Ranges
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.breast import Split
from dbt_lightning.training.data.batches import Batch, PendingBatch
from dbt_lightning.training.data.precision import suit_scans
from dbt_lightning.training.data.sampler import Sampler
from dbt_lightning.training.data.source import Source
from dbt_lightning.training.data.splits import RecordedSplit, Subjects
from dbt_lightning.training.data.stream import Stream
from dbt_lightning.training.data.workers import cores_per_rank


class ScanData(LightningDataModule):
    """An endless stream of what `sampler` cuts from the training cases of `source`, and its fixed cases to score on.

    Args:
        num_workers: the processes that make batches. By default they take a share of the cores.
    """

    def __init__(self, source: Source, sampler: Sampler | None = None, num_workers: int | None = None) -> None:
        super().__init__()
        if (num_workers or 0) < 0:
            raise InputError(f"data.num_workers must be 0 or more, not {num_workers}.")
        sampler = sampler or Sampler()
        self.source, self.num_workers = source, num_workers
        self.sampler = replace(sampler, band_rows=source.possible_rows(sampler.band_rows))
        self._projector: Callable[[Geometry], Projector] = Projector
        self._has_its_split = False

    @property
    def geometry(self) -> Geometry:
        return self.source.geometry

    @property
    def subjects(self) -> Subjects | None:
        """The numbers of the subjects in each split, unless they are endless."""
        return self.source.subjects

    @property
    def ranges(self) -> Ranges:
        """The attenuation, thickness, arc and dose of the training stream, which a checkpoint records."""
        return self.source.ranges

    def case(self, split: Split, index: int) -> Scan:
        """A fixed validation or test case."""
        return self.source.case(split, index)

    @final
    def batch(self, step: int, model: Reconstructor | None = None, rank: int = 0) -> Batch:
        """What a rank trains this model on at a step."""
        return self.pending_batch(step, model, rank).to("cpu")

    def pending_batch(self, step: int, model: Reconstructor | None, rank: int) -> Batch | PendingBatch:
        """`batch`, with the work that a device can do left until it is moved there."""
        return self.sampler.batch(self.source, step, rank, model, self._projector)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            suit_scans(self.trainer)
            module = self.trainer.lightning_module
            self._projector = getattr(module, "projector", Projector)
            loss = getattr(module, "loss", None)
            if (splits := getattr(loss, "splits", None)) and not getattr(loss, "needs_result", True):
                self.source.train_without_labels(splits[0])

    def train_dataloader(self) -> Stream:
        trainer = self.trainer
        if trainer is None:
            return Stream(self.batch, lambda: 0, self.num_workers or 0)
        self._keep_an_unrecorded_split()
        model, on_cpu = getattr(trainer.lightning_module, "model", None), trainer.strategy.root_device.type == "cpu"
        # On a small CPU a worker would only take cores from the training step.
        spare = cores_per_rank(trainer.num_devices) // (8 if on_cpu else 2)
        workers = self.num_workers if self.num_workers is not None else min(2 ** spare.bit_length() // 2, 8)
        is_needed = isinstance(model, Reconstructor) and (model.trains_on_patches or model.needs_whole_breast)
        model = copy.deepcopy(model).cpu() if model and is_needed else None  # workers must not touch a GPU
        defers = not on_cpu and trainer.precision != "64-true"
        make = partial(self.pending_batch if defers else self.batch, model=model, rank=trainer.global_rank)
        return Stream(make, lambda: trainer.global_step * trainer.accumulate_grad_batches, workers)

    def val_dataloader(self) -> "Cases":
        self._keep_an_unrecorded_split()
        return Cases(self, "val")

    def test_dataloader(self) -> "Cases":
        return Cases(self, "test")

    def state_dict(self) -> RecordedSplit:
        return self.source.recorded_split()

    def load_state_dict(self, state_dict: RecordedSplit) -> None:
        self.source.restore_split(state_dict)
        self._has_its_split = True

    def _keep_an_unrecorded_split(self) -> None:
        """Lightning does not call `load_state_dict` for a checkpoint that holds nothing of this DataModule."""
        if self.source.folder and self.trainer and self.trainer.ckpt_path and not self._has_its_split:
            self.load_state_dict({})

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"trainer": None}


class Cases:
    """A split's cases. Every rank steps through them all, so that none waits, and gets False for another rank's."""

    def __init__(self, data: ScanData, split: Split) -> None:
        self.data, self.split = data, split

    def __len__(self) -> int:
        return self.data.source.case_count(self.split)

    def __iter__(self) -> Iterator[Scan | bool]:
        trainer = self.data.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return (self.data.case(self.split, n) if n % ranks == rank else False for n in range(len(self)))
