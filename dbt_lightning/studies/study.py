"""The engine behind `evaluate`, `trial`, `benchmark`, and the test that ends a training run.

An arm is one method under one condition, such as a scanner at a dose. A study first tunes each arm on its condition's
validation scans. Each case's reader then runs the arms on that case, and returns what it found as arrays.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dbt_lightning.analysis.comparison.tuning import Goal, Tuning, tuning
from dbt_lightning.correction.field.splitting import SplitName
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import Method
from dbt_lightning.models.resampling import Resampling
from dbt_lightning.scan import Scan
from dbt_lightning.studies.case_files import Arrays, CaseFiles
from dbt_lightning.studies.launching import Launcher

Arms = Mapping[str, Sequence[Method]]
"""The methods as they are tuned for each condition, by the condition's name."""


class Lineup(NamedTuple):
    """The methods to compare, which have different names."""

    methods: Sequence[Method]
    to_tune: Mapping[str, Collection[str]]
    """The names of those to tune, each with the settings that the user gave, which stay as they are."""


@dataclass(frozen=True)
class Condition:
    """Circumstances for which the methods are tuned separately."""

    validation: Callable[[], Sequence[Scan]] | None = None
    """Makes scans of which none is scored. Without it the methods run as they are given."""
    goal: Goal | SplitName = "psnr_db"
    where: str = ""
    """How a note refers to it, such as "on ge_gen2 at dose 1"."""

    def tune(self, method: Method, scans: Sequence[Scan], fixed: Collection[str]) -> Tuning:
        return tuning(method, scans, self.goal, fixed)


class Readings(NamedTuple):
    arms: Arms
    cases: dict[str, Arrays]
    is_tuned: bool
    """Whether tuning changed any arm."""
    set_up: list[str]
    """What tuning found for each arm, and how each method was given."""
    resampling_notes: list[str]
    """Of each trained model that ran on other voxels than the cases have."""


@dataclass(frozen=True, kw_only=True)
class Study:
    conditions: Mapping[str, Condition]
    """By the name of the file that keeps each one's tuning."""
    cases: Mapping[str, Callable[[Arms], Arrays]]
    """Each case's reader, by the name of the file that keeps its reading."""
    geometries: Sequence[Geometry] = field(default_factory=list)
    """Of the cases' scans."""
    unit: str = "case"

    def run(self, lineup: Lineup, files: CaseFiles | None = None) -> Readings:
        """Tunings and readings that `files` holds already are not made again."""
        files = files or CaseFiles(Launcher())
        tunable = {name: each for name, each in self.conditions.items() if each.validation and lineup.to_tune}
        stored = files.run({name: partial(_tunings, each, lineup) for name, each in tunable.items()}, "tuning")
        arms, notes = {}, []
        for name, condition in self.conditions.items():
            found = {method: Tuning.from_json(str(text)) for method, text in stored.get(name, {}).items()}
            arms[name] = [found.get(method.name, Tuning()).applied(method) for method in lineup.methods]
            notes += [f"{method} {condition.where}: {each.note}" for method, each in found.items() if each.note]
        set_up = notes + [f"{method.name}: {method.note}" for method in lineup.methods if method.note]
        cases = files.run({name: partial(read, arms) for name, read in self.cases.items()}, self.unit)
        resampled = (
            resampling.note(method.name)
            for method in lineup.methods
            for geometry in self.geometries
            if not method.model.takes_any_voxels and (resampling := Resampling(geometry, method.trained_on))
        )
        return Readings(arms, cases, bool(notes), set_up, list(dict.fromkeys(resampled)))


def _tunings(condition: Condition, lineup: Lineup) -> Arrays:
    scans = condition.validation() if condition.validation else []
    return {
        method.name: np.array(condition.tune(method, scans, lineup.to_tune[method.name]).to_json())
        for method in lineup.methods
        if method.name in lineup.to_tune
    }
