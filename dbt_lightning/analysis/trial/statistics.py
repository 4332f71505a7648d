"""From the readings of all breasts to each arm's figures. Intervals are over breasts, in draws that arms share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from dbt_lightning.analysis.measures import speck_search
from dbt_lightning.analysis.measures.catalog import Undefined

_RESAMPLES = 1000
_POWER_DEVIATIONS = 2.8  # a difference of so many standard errors is found 80% of the time, at the 5% level


class Estimate(NamedTuple):
    """A figure with its 95% interval, and its value in each bootstrap draw of the breasts."""

    value: float
    low: float
    high: float
    draws: np.ndarray


def resamples(breasts: int) -> np.ndarray:
    """(1 + draw, breast): how often each breast counts. The first row is the trial as it is."""
    drawn = np.random.default_rng(0).multinomial(breasts, np.full(breasts, 1 / breasts), _RESAMPLES)
    return np.vstack([np.ones(breasts), drawn])


def estimate(values: np.ndarray, breasts: int, *, is_share: bool = True) -> Estimate:
    """From a figure's value for each row of `resamples`. A share's interval is symmetric in its log odds."""
    value, draws = float(values[0]), values[1:][np.isfinite(values[1:])]
    if not math.isfinite(value) or breasts < 2:
        why = Undefined("there are too few breasts or lesions of this kind")
        return Estimate(value if math.isfinite(value) else why, why, why, values)
    half = float(stats.t.ppf(0.975, breasts - 1)) * _standard_error(draws, breasts)
    if not is_share or not 0 < value < 1:
        return Estimate(value, max(value - half, 0.0 if is_share else -1.0), min(value + half, 1.0), values)
    low, high = special.expit(special.logit(value) + np.array([-half, half]) / (value * (1 - value))).tolist()
    return Estimate(value, low, high, values)


def _standard_error(draws: np.ndarray, breasts: int) -> float:
    return float(np.nanstd(draws)) * math.sqrt(breasts / (breasts - 1))


def breasts_to_settle(difference: Estimate, breasts: int) -> float:
    """How many breasts would show a difference of this size four times in five."""
    if not (math.isfinite(difference.low) and difference.value):
        return Undefined("no difference was seen")
    return max(
        math.ceil(
            breasts * (_POWER_DEVIATIONS * _standard_error(difference.draws[1:], breasts) / difference.value) ** 2
        ),
        2,
    )


def hotelling_scores(absent: np.ndarray, present: np.ndarray, breasts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(2, site): the scores without and with the lesion, from channel responses (site, channel).

    Each breast is read with a Hotelling template that is trained on the others, on lesions of all sizes. With few
    regions the covariance is shrunk toward its diagonal. The regions without a lesion are centred for each size.
    """
    responses, scores = np.stack([absent, present]), np.zeros((2, len(breasts)))
    for breast in np.unique(breasts):
        own, centered = breasts == breast, responses.copy()
        for size in np.unique(sizes):
            if (alike := (sizes == size) & ~own).any():
                centered[:, sizes == size] -= absent[alike].mean(0)
        training = centered[:, ~own]
        means = training.mean(1)
        deviations = (training - means[:, None]).reshape(-1, responses.shape[-1])
        scale = np.sqrt((deviations**2).mean(0)) + 1e-12 * np.abs(responses).max() + 1e-300
        correlation = (deviations / scale).T @ (deviations / scale) / len(deviations)
        ridge = (len(scale) / len(deviations)) ** 2 + 1e-6
        template = np.linalg.solve(correlation + ridge * np.eye(len(scale)), (means[1] - means[0]) / scale) / scale
        spread = float((deviations @ template).std()) or 1.0
        scores[:, own] = centered[:, own] @ template / spread
    return scores


def auc(scores: np.ndarray, breasts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Mann and Whitney's estimate from scores (2, site), for each row of `resamples`."""
    order = np.argsort(scores[0])
    below, upto = (np.searchsorted(scores[0][order], scores[1], side) for side in ("left", "right"))
    counted = weights[:, breasts]
    passed = np.pad(np.cumsum(counted[:, order], 1), ((0, 0), (1, 0)))
    with np.errstate(invalid="ignore"):
        return np.asarray((counted * (passed[:, below] + passed[:, upto]) / 2).sum(1) / counted.sum(1) ** 2)


@dataclass(frozen=True)
class Search:
    """One reader's search of all breasts."""

    scores: np.ndarray
    breasts: np.ndarray
    """Of each speck."""
    false_scores: np.ndarray
    false_breasts: np.ndarray
    searched_shares: np.ndarray
    """Of each breast's interior. False marks are scaled up by it, to a rate for whole breasts."""

    @classmethod
    def of(cls, found: Sequence[np.ndarray], false: Sequence[np.ndarray], shares: np.ndarray) -> "Search":
        owners = (np.repeat(np.arange(len(each)), [len(part) for part in each]) for each in (found, false))
        return cls(np.concatenate(found), next(owners), np.concatenate(false), next(owners), shares)

    def sensitivity(self, false_per_breast: float, weights: np.ndarray, chosen: np.ndarray | bool = True) -> np.ndarray:
        """The share of the `chosen` specks that is found, for each row of `resamples`."""
        return np.array([
            speck_search.sensitivity(
                self.scores, row[self.breasts] * chosen, self.false_scores, row[self.false_breasts],
                false_per_breast * row @ self.searched_shares,
            )
            for row in weights
        ])  # fmt: skip

    def threshold(self, false_per_breast: float) -> float:
        ranked = np.sort(self.false_scores)[::-1]
        return float(ranked[min(int(false_per_breast * self.searched_shares.sum()), len(ranked) - 1)])
