"""Combining what a header says with what the views show, where either may be wrong.

Each belief is a mixture of Gaussians about one linear function of the unknowns: a stated figure is probably exact, and
otherwise off by some amount. Every choice of one alternative from each belief is a weighted least-squares problem,
whose marginal likelihood says how well it explains everything at once (Bayesian model selection).
"""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

GIVEN, FROM_HEADER, ESTIMATED = "as given", "from the header", "estimated from the views"

_EXACT = 1e-4  # the standard deviation that stands for none


class Alternative(NamedTuple):
    probability: float
    value: float
    deviation: float = 0.0
    source: str = ESTIMATED
    """Where the figure is from, if this alternative holds."""


Belief = Sequence[Alternative]


def exactly(value: float, source: str = GIVEN) -> Belief:
    return (Alternative(1, value, 0, source),)


def stated(value: float, source: str, *errors: tuple[float, float]) -> Belief:
    """A figure that is exact, unless it has one of these errors: each a probability and a standard deviation."""
    exact = Alternative(1 - sum(probability for probability, _ in errors), value, 0, source)
    return [exact, *(Alternative(probability, value, deviation) for probability, deviation in errors)]


def measured(value: float, deviation: float, outliers: float = 0.0) -> Belief:
    """With the probability `outliers`, the measurement errs by twelve times as much."""
    kinds = (1 - outliers, deviation), (outliers, 12 * deviation)
    return [Alternative(probability, value, spread) for probability, spread in kinds if probability]


class Measurement(NamedTuple):
    slopes: Mapping[str, float]
    """What was measured is the sum of the unknowns times these."""
    belief: Belief


class Posterior(NamedTuple):
    values: dict[str, float]
    """Under the likeliest choice of alternatives, so that a figure which the views bear out stays as it was stated."""
    covariance: np.ndarray
    """About those values, over all choices."""
    likeliest_covariance: np.ndarray
    sources: dict[str, str]
    log_evidence: float

    def deviation(self, **slopes: float) -> float:
        """The standard deviation of the sum of the unknowns times these."""
        return self._deviation(self.covariance, slopes)

    def spread(self, **slopes: float) -> float:
        """The same under the likeliest choice alone. A wide one says that nothing shows the sum."""
        return self._deviation(self.likeliest_covariance, slopes)

    def _deviation(self, covariance: np.ndarray, slopes: Mapping[str, float]) -> float:
        vector = np.array([slopes.get(name, 0) for name in self.values])
        variance = float(vector @ covariance @ vector)
        return math.sqrt(variance) if variance > 2 * _EXACT**2 * (vector @ vector) else 0.0


def combine(priors: Mapping[str, Belief], measurements: Sequence[Measurement]) -> Posterior:
    """The unknowns are the keys of `priors`."""
    rows = [*(Measurement({name: 1}, belief) for name, belief in priors.items()), *measurements]
    design = np.array([[row.slopes.get(name, 0) for name in priors] for row in rows])
    choices = np.array(list(product(*(range(len(row.belief)) for row in rows))))
    tables = (np.array([each[:3] for each in row.belief])[choices[:, n]] for n, row in enumerate(rows))
    probabilities, values, deviations = np.stack(list(tables), 1).transpose(2, 0, 1)
    deviations = deviations.clip(min=_EXACT)
    weighted = design.T / deviations[:, None] ** 2
    covariances = np.linalg.inv(weighted @ design)
    means = (covariances @ weighted @ values[..., None])[..., 0]
    misfits = (((means @ design.T - values) / deviations) ** 2).sum(1)
    scores = np.log(probabilities / deviations).sum(1) - misfits / 2 + np.linalg.slogdet(covariances)[1] / 2
    best = int(scores.argmax())
    shares = np.exp(scores - scores[best])
    misses = means - means[best]
    chosen = [belief[index] for belief, index in zip(priors.values(), choices[best], strict=False)]
    found = [float(mean) if each.deviation else each.value for each, mean in zip(chosen, means[best], strict=True)]
    return Posterior(
        dict(zip(priors, found, strict=True)),
        np.average(covariances + misses[:, None] * misses[..., None], 0, shares),
        covariances[best],
        dict(zip(priors, (each.source for each in chosen), strict=True)),
        float(scores[best] + np.log(shares.sum())),
    )
