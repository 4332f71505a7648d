"""Maximum likelihood for transmission."""

import itertools
from collections.abc import Iterator
from typing import ClassVar

import torch
from torch import Tensor

from dbt_lightning._devices import precise_sum
from dbt_lightning.models.base import Iterative
from dbt_lightning.models.weights import only_valid, path_lengths
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_HALVINGS = 8
_STEPS_WITHOUT_MOMENTUM = 10


def _blank(scan: Scan) -> Tensor:
    """A pixel that measures nothing is one that no photon reaches."""
    blank = torch.as_tensor(1.0 if scan.blank_counts is None else scan.blank_counts).to(scan.projections)
    return only_valid(blank, scan.valid)


def log_likelihood(scan: Scan, projected: Tensor) -> float:
    """Poisson log-likelihood of line integrals `projected`, relative to a perfect fit. Unknown blank counts are 1."""
    return _log_likelihood(only_valid(scan.projections, scan.valid), projected, _blank(scan).to(projected))


def _log_likelihood(data: Tensor, projected: Tensor, blank: Tensor) -> float:
    total = 0.0
    views = max(2**20 // projected[0].numel(), 1)
    parts = (values.split(views) for values in (data, projected, blank.expand_as(projected)))
    for measured, model, air in zip(*parts, strict=True):
        excess = measured - model
        total += precise_sum(air * (-measured).exp() * (excess - excess.expm1()))
    return total


class MLTR(Iterative):
    """The update of Nuyts et al. (1998), as in equation 3 of Michielsen et al., within the thickness mask.

    That update can overshoot, so a step that would lower the likelihood is halved until it does not.

    Args:
        momentum: after 10 ordinary steps, take each from a point further along the last one (Nesterov 1983), and renew
            the curvature only every tenth time. If that would lower the likelihood, the momentum starts again.
    """

    for_tuning: ClassVar = {"momentum": True}
    skips_invalid_pixels = True
    volumes_held, scans_held = 6.0, 7.0

    def __init__(self, iterations: int = 50, momentum: bool = False) -> None:
        super().__init__(iterations)
        self.momentum = momentum
        if momentum:
            self.volumes_held, self.scans_held = 9.0, 9.0

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        mask, blank = scan.thickness_mask(), _blank(scan)
        counts, lengths = blank * (-scan.projections).exp(), path_lengths(projector, mask)
        volume, projected = start, projector(start)
        likelihood = _log_likelihood(scan.projections, projected, blank)
        extrapolated, extrapolated_projected, momentum_steps, curvature = volume, projected, 0, None
        for done in itertools.count(1):
            expected = blank * (-extrapolated_projected).exp()
            if curvature is None:
                curvature = projector.adjoint(expected * lengths).clamp(min=1e-20)
            step = projector.adjoint(expected - counts) * mask / curvature
            del expected
            last, last_projected, improved = volume, projected, False
            for halving in range(1 if momentum_steps > 1 else _HALVINGS):
                trial = extrapolated.add(step, alpha=0.5**halving).clamp(min=0)
                trial_projected = projector(trial)
                if improved := (reached := _log_likelihood(scan.projections, trial_projected, blank)) >= likelihood:
                    volume, projected, likelihood = trial, trial_projected, reached
                    break
            momentum_steps = momentum_steps + 1 if self.momentum and improved and done >= _STEPS_WITHOUT_MOMENTUM else 0
            curvature = curvature if momentum_steps % _STEPS_WITHOUT_MOMENTUM else None
            extrapolated, extrapolated_projected = volume, projected
            if momentum_steps > 1:
                further = 1 + (momentum_steps - 1) / (momentum_steps + 2)
                extrapolated, extrapolated_projected = (
                    last.lerp(volume, further),
                    last_projected.lerp(projected, further),
                )
            del step, trial, trial_projected, last, last_projected
            yield volume
