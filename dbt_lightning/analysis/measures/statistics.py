"""Intervals and tests on one value for each subject. What too few subjects cannot tell is `Undefined`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.analysis.measures.catalog import Undefined

Values = Sequence[float] | np.ndarray

CONFIDENCE = 0.95
_ROUNDING = 1e-12


class Interval(NamedTuple):
    mean: float
    low: float
    high: float
    n: int


class PairedTest(NamedTuple):
    difference: Interval
    t: float
    p: float
    p_bonferroni: float


class Anova(NamedTuple):
    f: float
    df_methods: int
    df_error: int
    p: float
    p_greenhouse_geisser: float
    n: int


class Agreement(NamedTuple):
    bias: Interval
    lower_limit: float
    upper_limit: float


def _too_few(count: int) -> Undefined:
    return Undefined(f"it takes two subjects, and there is {'only one' if count else 'none'}")


def confidence_interval(values: Values) -> Interval:
    """The mean with its 95% interval from Student's t."""
    count = len(values)
    if count < 2:
        return Interval(float(values[0]) if count else _too_few(0), _too_few(count), _too_few(count), count)
    mean = float(np.mean(values))
    half = float(scipy.stats.t.ppf((1 + CONFIDENCE) / 2, count - 1) * np.std(values, ddof=1)) / math.sqrt(count)
    return Interval(mean, mean - half, mean + half, count)


def paired_test(first: Values, second: Values, comparisons: int = 1) -> PairedTest:
    """The two-tailed paired t-test of first − second, as one of `comparisons` tests for Bonferroni's correction."""
    differences = np.subtract(first, second)
    interval = confidence_interval(differences)
    if interval.n < 2:
        return PairedTest(interval, *[_too_few(interval.n)] * 3)
    if np.ptp(differences) <= _ROUNDING * max(np.abs(first).max(), np.abs(second).max()):
        return PairedTest(interval, *[Undefined("the difference is the same in every subject")] * 3)
    result = scipy.stats.ttest_rel(first, second)
    return PairedTest(
        interval, float(result.statistic), float(result.pvalue), min(float(result.pvalue) * comparisons, 1)
    )


def repeated_measures_anova(table: np.ndarray) -> Anova:
    """Whether the columns of a (subjects, methods) table differ.

    `p` assumes that all differences between methods vary alike. Greenhouse and Geisser's correction does not.
    """
    count, methods = table.shape
    df_methods, df_error = methods - 1, max(count - 1, 0) * (methods - 1)
    if count < 2 or methods < 2:
        why = _too_few(count) if count < 2 else Undefined("it takes two methods, and there is only one")
        return Anova(why, df_methods, df_error, why, why, count)
    effects = table.mean(0) - table.mean()
    errors = table - table.mean(1, keepdims=True) - effects
    if np.abs(errors).max() <= _ROUNDING * np.abs(table).max():
        why = Undefined("the differences are the same in every subject")
        return Anova(why, df_methods, df_error, why, why, count)
    f = float((count * (effects**2).sum() / df_methods) / ((errors**2).sum() / df_error))
    covariance = errors.T @ errors
    epsilon = np.trace(covariance) ** 2 / (df_methods * (covariance**2).sum())
    p, corrected = (float(scipy.stats.f.sf(f, share * df_methods, share * df_error)) for share in (1, epsilon))
    return Anova(f, df_methods, df_error, p, corrected, count)


def bland_altman(differences: Values) -> Agreement:
    """The mean difference from the truth, and the 95% limits of agreement: 1.96 standard deviations either side."""
    bias = confidence_interval(differences)
    if bias.n < 2:
        return Agreement(bias, _too_few(bias.n), _too_few(bias.n))
    half = 1.96 * float(np.std(differences, ddof=1))
    return Agreement(bias, bias.mean - half, bias.mean + half)
