"""Likelihood and error, iteration by iteration."""

from dataclasses import replace
from functools import cached_property

from matplotlib.figure import Figure
from torch import Tensor

from dbt_lightning.correction.field.residual import rays_within
from dbt_lightning.models.classical.mltr import log_likelihood
from dbt_lightning.models.weights import only_valid
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_TITLES = {
    "log_likelihood": "log-likelihood, below a perfect fit",
    "residual": "‖Ax − b‖/‖b‖",
    "mse": "mean squared error (1/mm²)",
}


class Convergence:
    """The error is against the scan's label, if it has one."""

    def __init__(self, scan: Scan, projector: Projector | None = None) -> None:
        self.scan, self.projector = scan, projector or Projector(scan.geometry)
        self.rows: list[dict[str, float]] = []

    @cached_property
    def _explained(self) -> Scan:
        """With only the rays that a volume on this grid can account for, if there are any."""
        rays = rays_within(self.scan)
        return replace(self.scan, valid=rays) if rays is not None and rays.any() else self.scan

    def add(self, iteration: int, volume: Tensor) -> None:
        scan = self._explained
        projected = self.projector(volume)
        missed, data = (only_valid(values, scan.valid) for values in (projected - scan.projections, scan.projections))
        row = {
            "iteration": iteration,
            "log_likelihood": log_likelihood(scan, projected),
            "residual": float(missed.norm() / data.norm()),
        }
        self.rows.append(row if scan.label is None else row | {"mse": float((volume - scan.label).square().mean())})

    def figure(self) -> Figure:
        measures = [name for name in _TITLES if name in self.rows[0]]
        figure = Figure(figsize=(4 * len(measures), 3.2), layout="constrained")
        for panel, name in zip(figure.subplots(1, len(measures)), measures, strict=True):
            panel.plot([row["iteration"] for row in self.rows], [abs(row[name]) for row in self.rows], ".-")
            panel.set(title=_TITLES[name], xlabel="iteration", yscale="log")
        return figure
