"""What a comparison of methods found, and its statistics. The unit of every mean and test is the subject."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from torch import Tensor

from dbt_lightning.analysis.measures import statistics
from dbt_lightning.analysis.measures.catalog import MEASURES, Undefined, or_none, why_undefined
from dbt_lightning.analysis.measures.metrics import mean_of_defined
from dbt_lightning.geometry import Grid
from dbt_lightning.scan import Lesion

_RANKED_BY = ("psnr_db", "held_out_error", "calcification_d_prime", "mass_sdnr", "residual")


@dataclass(frozen=True)
class Row:
    """One method's measures on one case, or on one lesion of that case."""

    case: str
    subject: str
    method: str
    values: dict[str, float]
    lesion: Lesion | None = None
    asf: tuple[np.ndarray, np.ndarray] | None = None
    """Distances from the focal slice in mm, and the lesion's artifact spread function there."""


@dataclass(frozen=True)
class Example:
    """One case's volumes, to look at."""

    case: str
    grid: Grid
    label: Tensor | None
    volumes: dict[str, Tensor]
    lesions: tuple[Lesion, ...]
    unscaled: frozenset[str] = frozenset()
    """The methods that have no absolute scale."""


@dataclass
class Comparison:
    notes: dict[str, str]
    """Each method's name, in the order given, with how it was set up."""
    detailed: bool = False
    rows: list[Row] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Of cases that are unlike what a learned method was trained on."""

    @property
    def methods(self) -> list[str]:
        return list(self.notes)

    @property
    def measures(self) -> list[str]:
        taken = {key for row in self.rows for key in row.values}
        return [key for key in MEASURES if key in taken]

    @property
    def subjects(self) -> int:
        return len({row.subject for row in self.rows})

    def size(self) -> str:
        """Such as "8 cases", or "8 cases of 4 subjects"."""
        cases, subjects = len({row.case for row in self.rows}), self.subjects
        text = f"{cases} case{'s' * (cases != 1)}"
        return text if subjects == cases else f"{text} of {subjects} subject{'s' * (subjects != 1)}"

    def means(self) -> dict[str, dict[str, float | None]]:
        """Each method's mean of each measure, None where it is undefined: what metrics.json holds."""
        return {method: {key: or_none(self.mean(key, method)) for key in self.measures} for method in self.methods}

    def mean(self, measure: str, method: str) -> float:
        values = self.table(measure, [method])[:, 0]
        if not len(values):
            return Undefined(next(iter(self.reasons(measure, method)), "it was not measured"))
        return mean_of_defined(values.tolist())

    def reasons(self, measure: str, method: str) -> dict[str, int]:
        """Why the measure is undefined, and in how many cases or lesions, the commonest reason first."""
        found = (why_undefined(row.values[measure]) for row in self._rows_with(measure) if row.method == method)
        return dict(Counter(reason for reason in found if reason).most_common())

    def ranking(self) -> tuple[str | None, list[str]]:
        """The measure that ranks the methods, if there is one, and the methods from best to worst."""
        for key in _RANKED_BY:
            means = {method: self.mean(key, method) for method in self.methods}
            sign = -1 if MEASURES[key].better == "higher" else 1
            scores = {method: sign * mean for method, mean in means.items() if math.isfinite(mean)}
            if scores:
                return key, sorted(self.methods, key=lambda method: scores.get(method, math.inf))
        return None, self.methods

    def table(self, measure: str, methods: Sequence[str], *, by_lesion: bool = False) -> np.ndarray:
        """(subjects, methods): each subject's mean over its cases or lesions where all these methods are defined."""
        units: dict[tuple[str, str, Lesion | None], dict[str, float]] = defaultdict(dict)
        for row in self._rows_with(measure):
            units[row.subject, row.case, row.lesion][row.method] = row.values[measure]
        groups: dict[object, list[list[float]]] = defaultdict(list)
        for unit, found in units.items():
            values = [found.get(method, math.nan) for method in methods]
            if all(map(math.isfinite, values)):
                groups[unit if by_lesion else unit[0]].append(values)
        return np.array([np.mean(group, axis=0) for group in groups.values()]).reshape(len(groups), len(methods))

    def together(self, method: str, measures: Sequence[str]) -> np.ndarray:
        """(subjects, measures): each subject's means over its cases where all these measures are defined."""
        subjects = defaultdict(list)
        for row in self.rows:
            values = [row.values.get(key, math.nan) for key in measures]
            if row.method == method and all(map(math.isfinite, values)):
                subjects[row.subject].append(values)
        return np.array([np.mean(cases, axis=0) for cases in subjects.values()]).reshape(-1, len(measures))

    def interval(self, measure: str, method: str) -> statistics.Interval:
        found = statistics.confidence_interval(self.table(measure, [method])[:, 0])
        if found.n:
            least, most = MEASURES[measure].possible  # which Student's interval of a few subjects can pass
            return found._replace(low=max(found.low, least), high=min(found.high, most))
        why = self.mean(measure, method)
        return statistics.Interval(why, why, why, 0)

    def paired_tests(self, measure: str, *, by_lesion: bool = False) -> dict[tuple[str, str], statistics.PairedTest]:
        """Every pair of methods that have this measure, corrected for the number of those pairs.

        `by_lesion` takes each lesion as a unit, as papers on calcifications do, although one breast's are related.
        """
        pairs = list(combinations(self._having(measure), 2))
        tables = {pair: self.table(measure, pair, by_lesion=by_lesion) for pair in pairs}
        return {pair: statistics.paired_test(table[:, 0], table[:, 1], len(pairs)) for pair, table in tables.items()}

    def paired_test(self, measure: str, first: str, second: str) -> statistics.PairedTest:
        """The first less the second, corrected for every pair of methods, since scores may have picked these."""
        table, pairs = self.table(measure, [first, second]), math.comb(len(self._having(measure)), 2)
        return statistics.paired_test(table[:, 0], table[:, 1], pairs)

    def anova(self, measure: str) -> statistics.Anova:
        return statistics.repeated_measures_anova(self.table(measure, self._having(measure) or self.methods))

    def case_rows(self) -> list[dict[str, object]]:
        """A row for each case and method. A lesion measure is the mean over the case's lesions."""
        cases: dict[tuple[str, str, str], dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        for row in self.rows:
            for key, value in row.values.items():
                cases[row.case, row.subject, row.method][key].append(value)
        measures = self.measures
        return [
            {"case": case, "subject": subject, "method": method}
            | _cells({key: mean_of_defined(values) for key, values in found.items()}, measures)
            for (case, subject, method), found in cases.items()
        ]

    def lesion_rows(self) -> list[dict[str, object]]:
        """A row for each lesion and method."""
        taken = {key for row in self.rows if row.lesion for key in row.values}
        measures = [key for key in MEASURES if key in taken]
        return [
            {"case": row.case, "subject": row.subject, "method": row.method, "kind": row.lesion.kind}
            | dict(zip(("z_mm", "y_mm", "x_mm"), row.lesion.center_mm, strict=True))
            | {"diameter_mm": diameter_mm(row.lesion)}
            | _cells(row.values, measures)
            for row in self.rows
            if row.lesion
        ]

    def _rows_with(self, measure: str) -> list[Row]:
        return [row for row in self.rows if measure in row.values]

    def _having(self, measure: str) -> list[str]:
        return [method for method in self.ranking()[1] if len(self.table(measure, [method]))]


def diameter_mm(lesion: Lesion) -> float:
    """Of the sphere with the lesion's volume."""
    return round(2 * math.prod(lesion.radii_mm) ** (1 / 3), 9)


def _cells(values: dict[str, float], measures: Sequence[str]) -> dict[str, object]:
    reasons = (f"{key}: {why}" for key in measures if (why := why_undefined(values.get(key, 0.0))))
    return {key: or_none(values.get(key, math.nan)) for key in measures} | {"undefined": "; ".join(reasons)}
