"""Paired tests, said in sentences."""

import math

from dbt_lightning.analysis.measures.catalog import Measure, why_undefined
from dbt_lightning.analysis.measures.statistics import CONFIDENCE, Interval, PairedTest

FEW = 10
"""Fewer subjects than this give only a rough idea of how much they vary."""


def is_significant(test: PairedTest) -> bool:
    return test.p_bonferroni < 1 - CONFIDENCE


def p_text(p: float) -> str:
    return "< 0.0001" if p < 1e-4 else f"{p:#.2g}" if math.isfinite(p) else "undefined"


def p_equals(p: float) -> str:
    return f"p {'= ' * (not p < 1e-4)}{p_text(p)}"


def quoted(name: str) -> str:
    """A name of several words, set off from the sentence around it."""
    return f"“{name}”" if " " in name else name


def higher_first(first: str, second: str, test: PairedTest) -> tuple[str, str, PairedTest]:
    """The test of `first` less `second`, turned round if that is negative."""
    mean, low, high, count = test.difference
    if mean < 0:
        return second, first, test._replace(difference=Interval(-mean, -high, -low, count), t=-test.t)
    return first, second, test


def verdict(measure: Measure, first: str, second: str, test: PairedTest) -> str:
    """Which is higher, by how much, and whether that is significant. `test` is of the first less the second."""
    first, second = quoted(first), quoted(second)
    higher, lower, test = higher_first(first, second, test)
    mean, low, high, _ = test.difference
    if why := why_undefined(mean):
        return f"{measure.title}: {first} and {second} cannot be compared, as {why}."
    if mean == 0:
        return f"{measure.title}: {first} and {second} are equal."
    amount = f"{measure.text(mean)} {measure.unit}".strip() if measure.text(mean) != measure.text(0) else "very little"
    said = f"{measure.title}: {higher} is higher than {lower} by {amount}"
    if why := why_undefined(test.p_bonferroni):
        return f"{said}. That cannot be tested, as {why}."
    limits = f"95% interval {measure.text(low)} to {measure.text(high)}"
    p = "corrected " * (test.p_bonferroni > test.p) + p_equals(test.p_bonferroni)
    lower_is_better = " Lower is better." * (measure.better == "lower")
    return f"{said} ({limits}). That is {'' if is_significant(test) else 'not '}significant ({p}).{lower_is_better}"


def caution(count: int, unit: str = "subjects") -> list[str]:
    """A sentence if there are few of them, and otherwise none."""
    said = f"With only {count} {unit} little is settled: a difference that is not significant may still be real"
    return [f"{said}, and the intervals are themselves uncertain."] * (1 < count < FEW)
