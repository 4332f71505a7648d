"""The study that ends a training job. Its baselines are tuned and run once, however many jobs share their cases."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from dbt_lightning import _devices
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.comparison.scoring import Case
from dbt_lightning.analysis.comparison.tuning import Tuning
from dbt_lightning.commands.methods import inputs_of
from dbt_lightning.correction.field.splitting import SplitName
from dbt_lightning.io.digests import digest, release_digest
from dbt_lightning.models import Method
from dbt_lightning.scan import Scan
from dbt_lightning.studies.case_files import Arrays
from dbt_lightning.studies.comparing import gathered, measured
from dbt_lightning.studies.study import Arms, Condition, Lineup, Study
from dbt_lightning.training.data.cache import on_disk

_LIMIT_GB = 2.0


def compared(
    baselines: Sequence[Method],
    trained: Sequence[Method],
    validation: Callable[[], Sequence[Scan]],
    cases: Sequence[Callable[[], Case]],
    split_by: SplitName | None = None,
    cache: Path | None = None,
) -> Comparison:
    """`split_by` tunes on scans that have no label. `cache` is a folder for the baselines' tunings and volumes."""

    def read(number: int, arms: Arms) -> Arrays:
        return measured(cases[number](), arms["tuning"], with_volumes=number <= (split_by is not None))

    goal = split_by or "psnr_db"
    condition = _CachedCondition(validation, goal, folder=cache) if cache else Condition(validation, goal)
    methods = [_CachedMethod(**vars(method), folder=cache) if cache else method for method in baselines]
    study = Study(
        conditions={"tuning": condition}, cases={f"case {n + 1}": partial(read, n) for n in range(len(cases))}
    )
    readings = study.run(Lineup([*methods, *trained], {method.name: () for method in baselines}))
    return gathered(readings.cases.values(), readings.arms["tuning"])


@dataclass(frozen=True)
class _CachedCondition(Condition):
    folder: Path = field(kw_only=True)

    def tune(self, method: Method, scans: Sequence[Scan], fixed: Collection[str]) -> Tuning:
        def make() -> tuple[Tensor, ...]:
            text = Condition.tune(self, method, scans, fixed).to_json()
            return (torch.tensor(list(text.encode()), dtype=torch.uint8),)

        (stored,) = on_disk(self.folder, _key(method, self.goal, scans), make, _LIMIT_GB)
        return Tuning.from_json(stored.numpy().tobytes().decode())


@dataclass(frozen=True, eq=False)
class _CachedMethod(Method):
    """Its volumes come from the cache where they can, each with the time that it first took."""

    folder: Path = field(kw_only=True)

    def timed(self, scan: Scan) -> tuple[Tensor, float]:
        def make() -> tuple[Tensor, ...]:
            volume, seconds = Method.timed(self, scan)
            return volume, torch.tensor(seconds, dtype=torch.float64)

        volume, seconds = on_disk(self.folder, _key(self, scan), make, _LIMIT_GB)
        return volume, float(seconds)


def _key(method: Method, *given: object) -> str:
    return digest([release_digest(), inputs_of(method), _devices.described(torch.device(method.device)), given])
