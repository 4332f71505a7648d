"""A trial's figures: for each arm, for each pair of arms, and by density and by lesion size."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dbt_lightning.analysis.measures.catalog import Measure, or_none
from dbt_lightning.analysis.measures.hotelling import Observer
from dbt_lightning.analysis.measures.shares import Share, owners
from dbt_lightning.analysis.measures.speck_search import Search
from dbt_lightning.analysis.measures.statistics import Interval, PairedTest
from dbt_lightning.studies.case_files import Arrays
from dbt_lightning.studies.results import Intervals
from dbt_lightning.studies.trial.breasts import DENSITIES

MEASURES = {
    "mass_auc": Measure("Mass AUC", "", ".3f"),
    "cluster_auc": Measure("Cluster AUC", "", ".3f"),
    "speck_sensitivity": Measure("Specks found", "", ".2f"),
    "speck_limit": Measure("Limit", "", ".2f"),
}
COMPARED = ("mass_auc", "cluster_auc", "speck_sensitivity")
EVERY = "all"
MAMMOGRAM = "mammogram"


class Arm(NamedTuple):
    dose: float
    method: str
    scanner: int = 0
    """Which of the trial's scanners."""

    def key(self, state: str, reading: str, *, limit: bool = False) -> str:
        """Of one of its readings among a case's arrays, such as "1/fbp/present/mass"."""
        kind = MAMMOGRAM if self.method == MAMMOGRAM else "volume"
        return f"{self.dose:g}/{f'limit of the {kind}' if limit else self.method}/{state}/{reading}"


class Figures:
    """`cases` has, for each scanner, the readings of the same breasts in the same order."""

    def __init__(self, arms: dict[str, Arm], cases: Sequence[Sequence[Arrays]], false_per_breast: float) -> None:
        self.arms, self.cases, self.false_per_breast = arms, cases, false_per_breast
        shares = [float(case["gland_share"]) for case in cases[0]]
        self.density = np.array([next(name for name, end in DENSITIES.items() if share < end) for share in shares])
        sizes = {kind: [case[f"{kind}_mm"] for case in cases[0]] for kind in ("mass", "cluster", "speck")}
        self.sizes = {kind: np.concatenate(by_breast) for kind, by_breast in sizes.items()}
        self.owners = {kind: owners(by_breast) for kind, by_breast in sizes.items()}
        self.observers = {(name, kind): self._observer(name, kind) for name in arms for kind in ("mass", "cluster")}

    def readings(self, name: str, state: str, reading: str, *, limit: bool = False) -> list[np.ndarray]:
        arm = self.arms[name]
        return [case.get(arm.key(state, reading, limit=limit), np.zeros(0)) for case in self.cases[arm.scanner]]

    def _observer(self, name: str, kind: str) -> Observer:
        """Its regions are every site without its lesion, and then every site with it."""
        responses = np.concatenate(self.readings(name, "absent", kind) + self.readings(name, "present", kind))
        present = np.repeat([False, True], len(self.sizes[kind]))
        return Observer(responses, present, np.tile(self.owners[kind], 2), np.tile(self.sizes[kind], 2))

    def search(self, name: str, *, limit: bool = False) -> Search:
        found, false = (self.readings(name, state, "spots", limit=limit) for state in ("present", "absent"))
        return Search(found, false, np.array([float(case["searched_share"]) for case in self.cases[0]]))

    def _groups(self, kind: str) -> Iterator[tuple[str, np.ndarray]]:
        """Each group's name, with its lesions: all, those of each density, and those of each size."""
        sizes = self.sizes[kind]
        yield EVERY, np.ones(len(sizes), bool)
        yield from ((name, self.density[self.owners[kind]] == name) for name in DENSITIES if name in self.density)
        if kind == "speck":
            middle = float(np.median(sizes))
            yield from ((f"under {middle:.2g} mm", sizes < middle), (f"from {middle:.2g} mm", sizes >= middle))
        elif len(np.unique(sizes)) > 1:
            yield from ((f"{size:g} mm", sizes == size) for size in np.unique(sizes))

    @cached_property
    def shares(self) -> dict[tuple[str, str], dict[str, Share]]:
        """For each measure and group, each arm's figure."""
        shares = {}
        for measure in MEASURES:
            kind = measure.split("_")[0]
            for group, chosen in self._groups(kind) if len(self.sizes[kind]) else ():
                shares[measure, group] = {
                    name: self.search(name, limit=measure == "speck_limit").sensitivity(self.false_per_breast, chosen)
                    if kind == "speck"
                    else self.observers[name, kind].auc(np.tile(chosen, 2))
                    for name in self.arms
                }
        return shares

    def intervals(self, group: str = EVERY) -> Intervals:
        found = {measure: shares for (measure, its), shares in self.shares.items() if its == group}
        return {name: {measure: shares[name].interval() for measure, shares in found.items()} for name in self.arms}

    def group_rows(self) -> list[dict[str, object]]:
        return [
            {"measure": measure, "group": group, "arm": name, "breasts": each.breasts}
            | _cells("value", each.interval())
            for (measure, group), shares in self.shares.items()
            for name, each in shares.items()
        ]

    def tests(self, measure: str, group: str = EVERY) -> dict[tuple[str, str], PairedTest]:
        """Each arm less each later one, on the same breasts, corrected for the number of those pairs."""
        shares = self.shares.get((measure, group), {})
        pairs = list(combinations(shares, 2))
        return {(first, second): shares[first].paired_test(shares[second], len(pairs)) for first, second in pairs}

    def difference_rows(self) -> list[dict[str, object]]:
        return [
            {"measure": measure, "group": group, "arm": name, "versus": other}
            | _cells("difference", test.difference)
            | {"breasts": test.difference.n, "breasts_to_settle": shares[name].breasts_to_settle(shares[other])}
            | {"p": or_none(test.p), "p_bonferroni": or_none(test.p_bonferroni)}
            for (measure, group), shares in self.shares.items()
            if measure in COMPARED
            for (name, other), test in self.tests(measure, group).items()
        ]


def _cells(name: str, found: Interval) -> dict[str, object]:
    return {name: or_none(found.mean), "ci_low": or_none(found.low), "ci_high": or_none(found.high)}
