"""Intervals for a reader's AUC or sensitivity, and for their paired differences. The unit is the breast."""

import math
from collections.abc import Sequence, Sized
from functools import lru_cache

import numpy as np
import scipy

from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.analysis.measures.statistics import CONFIDENCE, Interval, PairedTest

_RESAMPLES = 1000
_POWER_DEVIATIONS = 2.8  # a difference of so many standard errors is found 80% of the time, at the 5% level
_TOO_FEW = Undefined("there are too few breasts or lesions of this kind")


def owners(by_breast: Sequence[Sized]) -> np.ndarray:
    """The number of the breast that each item is from, once the breasts' items are joined."""
    return np.repeat(np.arange(len(by_breast)), [len(each) for each in by_breast])


@lru_cache(1)
def resamples(breasts: int) -> np.ndarray:
    """(1 + draw, breast): how often each breast counts in the study itself, and then in each bootstrap draw."""
    drawn = np.random.default_rng(0).multinomial(breasts, np.full(breasts, 1 / breasts), _RESAMPLES)
    return np.vstack([np.ones(breasts), drawn])


class Share:
    """A figure between 0 and 1, from its value for each row of `resamples` and the breast of each lesion it counts.

    Near 0 and 1 the draws hardly differ, and so cannot show how alike the lesions of one breast are. Each breast then
    counts as a single trial, and as one more for each lesion on the rarer side, such as each speck that was missed.
    """

    def __init__(self, values: np.ndarray, breasts: np.ndarray) -> None:
        self.value, self.draws, self.breasts = float(values[0]), values[1:], len(np.unique(breasts))
        self._rare_lesions = len(breasts) * min(self.value, 1 - self.value)

    def interval(self) -> Interval:
        """Wilson's score interval for the effective number of trials, which the bootstrap's variance gives."""
        value, count = self.value, self.breasts
        if not math.isfinite(value) or count < 2:
            return _without_limits(value, count)
        trials, variance = count * (1 + self._rare_lesions), self._variance(self.draws)
        if variance > 0 and 0 < value < 1:
            trials = min(trials, value * (1 - value) / variance)
        # The variance is itself an estimate, for which Student's quantile allows. One trial a breast needs none.
        confidence_z = float(scipy.stats.norm.ppf((1 + CONFIDENCE) / 2))
        pull = min(self._student() ** 2 / trials, confidence_z**2 / count)
        middle, half = value + pull / 2, math.sqrt(pull * value * (1 - value) + pull**2 / 4)
        low, high = (middle - half) / (1 + pull), (middle + half) / (1 + pull)
        return Interval(value, min(max(low, 0.0), value), max(min(high, 1.0), value), count)

    def less(self, other: "Share") -> Interval:
        """This figure less another on the same breasts, with Student's interval."""
        value, count = self.value - other.value, self.breasts
        if not math.isfinite(value) or count < 2:
            return _without_limits(value, count)
        half = self._student() * self._error_of_difference(other)
        return Interval(value, max(value - half, -1.0), min(value + half, 1.0), count)

    def paired_test(self, other: "Share", comparisons: int) -> PairedTest:
        """The test that goes with `less`, as one of `comparisons` for Bonferroni's correction."""
        difference = self.less(other)
        if not math.isfinite(difference.low):
            return PairedTest(difference, _TOO_FEW, _TOO_FEW, _TOO_FEW)
        t = difference.mean / self._error_of_difference(other)
        p = 2 * float(scipy.stats.t.sf(abs(t), self.breasts - 1))
        return PairedTest(difference, t, p, min(p * comparisons, 1))

    def breasts_to_settle(self, other: "Share") -> int | None:
        """How many breasts would show a difference of this size four times in five. None if there is none."""
        difference = self.less(other)
        if not (math.isfinite(difference.low) and difference.mean):
            return None
        needed = math.ceil(self.breasts * (_POWER_DEVIATIONS * self._error_of_difference(other) / difference.mean) ** 2)
        return max(needed, self.breasts + 1 if difference.low <= 0 <= difference.high else 2)

    def _error_of_difference(self, other: "Share") -> float:
        """It allows for one trial in which the two would differ, so that it is not 0 where both find everything."""
        trials = self.breasts * (1 + self._rare_lesions + other._rare_lesions)
        return math.sqrt(self._variance(self.draws - other.draws) + 1 / trials**2)

    def _variance(self, draws: np.ndarray) -> float:
        return float(np.nanvar(draws)) * self.breasts / (self.breasts - 1)

    def _student(self) -> float:
        return float(scipy.stats.t.ppf((1 + CONFIDENCE) / 2, self.breasts - 1))


def _without_limits(value: float, breasts: int) -> Interval:
    return Interval(value if math.isfinite(value) else _TOO_FEW, _TOO_FEW, _TOO_FEW, breasts)
