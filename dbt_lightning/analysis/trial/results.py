"""A trial's figures: for each arm, for each pair of arms, and by density and by lesion size."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dbt_lightning.analysis.measures.catalog import Measure, or_none
from dbt_lightning.analysis.trial import statistics
from dbt_lightning.analysis.trial.breasts import DENSITIES
from dbt_lightning.analysis.trial.statistics import Estimate, Search

MEASURES = {
    "mass_auc": Measure("Mass AUC", "", ".3f"),
    "cluster_auc": Measure("Cluster AUC", "", ".3f"),
    "speck_sensitivity": Measure("Specks found", "", ".2f"),
    "speck_limit": Measure("Limit", "", ".2f"),
}
EVERY = "all"

Case = Mapping[str, np.ndarray]
"""One breast on one scanner. An arm's readings have keys such as "1/fbp/present/mass", which start with its dose."""


class Arm(NamedTuple):
    geometry: str
    dose: float
    method: str
    scanner: int
    """Which of the trial's scanners."""

    def key(self, state: str, reading: str, *, limit: bool = False) -> str:
        kind = "mammogram" if self.method == "mammogram" else "volume"
        return f"{self.dose:g}/{f'limit of the {kind}' if limit else self.method}/{state}/{reading}"


class Results:
    """`cases` has, for each scanner, the same breasts in the same order."""

    def __init__(self, arms: dict[str, Arm], cases: Sequence[Sequence[Case]], false_per_breast: float) -> None:
        self.arms, self.cases, self.false_per_breast = arms, cases, false_per_breast
        self.count, breasts = len(cases[0]), cases[0]
        self.weights = statistics.resamples(self.count)
        shares = [float(case["gland_share"]) for case in breasts]
        self.density = np.array([next(name for name, end in DENSITIES.items() if share < end) for share in shares])
        self.sizes = {
            kind: np.concatenate([case[f"{kind}_mm"] for case in breasts]) for kind in ("mass", "cluster", "speck")
        }
        self.owners = {
            kind: np.repeat(np.arange(self.count), [len(case[f"{kind}_mm"]) for case in breasts]) for kind in self.sizes
        }

    def readings(self, name: str, state: str, reading: str, *, limit: bool = False) -> list[np.ndarray]:
        arm = self.arms[name]
        return [case.get(arm.key(state, reading, limit=limit), np.zeros(0)) for case in self.cases[arm.scanner]]

    @cached_property
    def scores(self) -> dict[tuple[str, str], np.ndarray]:
        """(2, site) for each arm and kind of lesion: the observer's scores without and with the lesion."""
        return {
            (name, kind): statistics.hotelling_scores(
                np.concatenate(self.readings(name, "absent", kind)),
                np.concatenate(self.readings(name, "present", kind)),
                self.owners[kind],
                self.sizes[kind],
            )
            for name in self.arms
            for kind in ("mass", "cluster")
        }

    def search(self, name: str, *, limit: bool = False) -> Search:
        found, false = (self.readings(name, state, "spots", limit=limit) for state in ("present", "absent"))
        return Search.of(found, false, np.array([float(case["searched_share"]) for case in self.cases[0]]))

    def groups(self, kind: str) -> Iterator[tuple[str, np.ndarray]]:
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
    def figures(self) -> dict[tuple[str, str], tuple[int, dict[str, Estimate]]]:
        """For each measure and group, the number of breasts that it rests on, and each arm's estimate."""
        figures = {}
        for measure in MEASURES:
            kind = measure.split("_")[0]
            for group, chosen in self.groups(kind) if len(self.sizes[kind]) else ():
                breasts = len(np.unique(self.owners[kind][chosen]))
                values = {name: self._values(name, measure, chosen) for name in self.arms}
                figures[measure, group] = breasts, {n: statistics.estimate(v, breasts) for n, v in values.items()}
        return figures

    def _values(self, name: str, measure: str, chosen: np.ndarray) -> np.ndarray:
        if (kind := measure.split("_")[0]) == "speck":
            search = self.search(name, limit=measure == "speck_limit")
            return search.sensitivity(self.false_per_breast, self.weights, chosen)
        return statistics.auc(self.scores[name, kind][:, chosen], self.owners[kind][chosen], self.weights)

    def metrics(self) -> dict[str, dict[str, Any]]:
        """What metrics.json holds."""
        metrics: dict[str, dict[str, Any]] = {}
        for name, arm in self.arms.items():
            metrics[name] = {"geometry": arm.geometry, "dose": arm.dose, "method": arm.method, "breasts": self.count}
            metrics[name] |= {f"{kind}_count": len(sizes) for kind, sizes in self.sizes.items()}
            for measure in MEASURES:
                found = self.figures[measure, EVERY][1][name][:3] if (measure, EVERY) in self.figures else [np.nan] * 3
                metrics[name] |= {
                    measure + end: or_none(v) for end, v in zip(("", "_low", "_high"), found, strict=True)
                }
        return metrics

    def group_rows(self) -> list[dict[str, object]]:
        return [
            {"measure": measure, "group": group, "arm": name, "breasts": breasts} | _limits("value", found)
            for (measure, group), (breasts, estimates) in self.figures.items()
            for name, found in estimates.items()
        ]

    def difference_rows(self) -> list[dict[str, object]]:
        """Each arm less each later one, on the same breasts."""
        rows = []
        for (measure, group), (breasts, estimates) in self.figures.items():
            for first, second in combinations(self.arms, 2) if measure != "speck_limit" else ():
                found = statistics.estimate(estimates[first].draws - estimates[second].draws, breasts, is_share=False)
                head: dict[str, object] = {"measure": measure, "group": group, "arm": first, "versus": second}
                needed = statistics.breasts_to_settle(found, breasts)
                settle = {"breasts": breasts, "breasts_to_settle": needed if np.isfinite(needed) else None}
                rows.append(head | _limits("difference", found) | settle)
        return rows

    def table(self, group: str = EVERY) -> list[dict[str, str]]:
        """A row for each arm, with its figures and their intervals as text."""
        shown = {MEASURES[measure]: each[1] for (measure, its), each in self.figures.items() if its == group}
        return [
            {"Arm": name} | {m.heading: m.with_interval(*found[name][:3]) for m, found in shown.items()}
            for name in self.arms
        ]


def _limits(name: str, found: Estimate) -> dict[str, object]:
    return {name: or_none(found.value), "ci_low": or_none(found.low), "ci_high": or_none(found.high)}
