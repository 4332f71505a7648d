"""The endless stream. Batch i is a pure function of the seed and i, so workers, ranks and resumed runs agree on it."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, get_worker_info
from torch.utils.data.dataloader import _BaseDataLoaderIter

from dbt_lightning.training.data.batches import Batch, PendingBatch
from dbt_lightning.training.data.workers import outlive_signals, signals_held

_LANES = 8
_WINDOW = 4


def pool_entry(step: int, reuse: int, rng: np.random.Generator) -> tuple[int, int]:
    """Which entry of a moving pool of cases a step uses. An entry is used `reuse` times on average, and then dropped.

    Steps take turns among lanes with pools of their own, as data workers take turns, so no two workers make one case.
    """
    visit, lane = divmod(step, _LANES)
    newest = visit // reuse
    return lane, newest - int(rng.integers(min(newest + 1, _WINDOW if reuse > 1 else 1)))


class _Steps(IterableDataset[Batch | PendingBatch]):
    def __init__(self, make: Callable[[int], Batch | PendingBatch]) -> None:
        self.make, self.first = make, 0

    def __iter__(self) -> Iterator[Batch | PendingBatch]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.make, itertools.count(self.first + offset, stride))


class Stream(DataLoader[Batch | PendingBatch]):
    """Batches from the step that training has reached."""

    def __init__(self, make: Callable[[int], Batch | PendingBatch], reached: Callable[[], int], workers: int) -> None:
        self.steps, self.reached = _Steps(make), reached
        super().__init__(self.steps, batch_size=None, num_workers=workers, worker_init_fn=outlive_signals)

    def __iter__(self) -> _BaseDataLoaderIter:
        self.steps.first = self.reached()
        with signals_held():
            return super().__iter__()
