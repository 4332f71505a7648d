"""Total-variation methods: a primal-dual solver, and FIRST."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import ClassVar

import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry
from dbt_lightning.models import weights
from dbt_lightning.models.base import Iterative, require_positive
from dbt_lightning.models.classical.fbp import FBP
from dbt_lightning.models.classical.redundancy import NotCovered
from dbt_lightning.models.classical.sart import Sweep, even_start
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

# The dual step over the primal one. A high value fits the data soon, and a low one fills in what they leave open.
_BALANCES = 2.0, 0.5
_EDGE_SHARE = 0.6
_RELAXATION = 1.8
_EASING = 25  # the iterations over which the balance falls and the relaxation rises


def _add_differences(field: Tensor, volume: Tensor, gains: Sequence[float]) -> Tensor:
    """Add the volume's forward differences along each axis, times that axis's gain, to `field` (3, z, y, x)."""
    for axis, gain in enumerate(gains):
        field[axis].narrow(axis, 0, volume.shape[axis] - 1).add_(volume.diff(dim=axis), alpha=gain)
    return field


def _add_transposed_differences(volume: Tensor, field: Tensor, gains: Sequence[float]) -> Tensor:
    for axis, gain in enumerate(gains):
        count = volume.shape[axis] - 1
        volume.narrow(axis, 0, count).sub_(field[axis].narrow(axis, 0, count), alpha=gain)
        volume.narrow(axis, 1, count).add_(field[axis].narrow(axis, 0, count), alpha=gain)
    return volume


def _length(field: Tensor) -> Tensor:
    return field[0].square().addcmul_(field[1], field[1]).addcmul_(field[2], field[2]).sqrt_()


class TV(Iterative):
    """Minimises ½‖Ax − b‖² + β Σ|∇x| over x ≥ 0 within the thickness mask, with ∇ in 1/mm.

    The solver is the diagonally preconditioned primal-dual method of Pock and Chambolle (2011), over-relaxed as by
    Condat (2013). β is `weight` times the views times a voxel's volume over a pixel's area, so that one weight suits
    every binning.
    """

    tunable: ClassVar = {"iterations": (1, 1000), "weight": (1e-6, 1)}
    skips_invalid_pixels = True
    volumes_held, scans_held = 13.0, 5.0

    def __init__(self, iterations: int = 150, weight: float = 0.001) -> None:
        super().__init__(iterations)
        require_positive(weight=weight)
        self.weight = weight

    def beta(self, geometry: Geometry) -> float:
        dz, dy, dx = geometry.voxel_mm
        row_mm, col_mm = geometry.pixel_mm
        return self.weight * geometry.views * dz * dx / col_mm * (1 if geometry.is_2d else dy / row_mm)

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        return even_start(scan, projector)

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        geometry, mask = scan.geometry, scan.thickness_mask()
        per_mm = [1 / size if count > 1 else 0.0 for size, count in zip(geometry.voxel_mm, start.shape, strict=True)]
        coverage = weights.coverage(projector, mask, scan.valid)
        # The gradient operator is scaled to weigh as much as a share of the projector, so that both parts converge.
        scale = _EDGE_SHARE * float(coverage.max()) / (2 * sum(per_mm) or 1)
        gains, radius = [scale * g for g in per_mm], self.beta(geometry) / scale
        volume_step = mask / (coverage + 2 * sum(gains) + 1e-20)
        ray_step = weights.only_valid(weights.reciprocal(weights.path_lengths(projector, mask), 0.05), scan.valid)
        edge_gains = [gain / (2 * max(gains) or 1) for gain in gains]
        del coverage
        volume, rays, edges = start, torch.zeros_like(scan.projections), start.new_zeros(3, *start.shape)
        updated = start
        for done in itertools.count():
            eased = min(done / _EASING, 1)
            balance, relaxation = _BALANCES[0] ** (1 - eased) * _BALANCES[1] ** eased, 1 + (_RELAXATION - 1) * eased
            ahead, volume = volume.lerp(updated, 2.0), volume.lerp(updated, relaxation)
            moved = (projector(ahead) - scan.projections - rays) * ray_step / (1 / balance + ray_step)
            rays = rays.add(moved, alpha=relaxation)
            moved = _add_differences(edges.clone(), ahead, [gain * balance for gain in edge_gains])
            edges.lerp_(moved.div_(_length(moved).div_(radius).clamp_(min=1)), relaxation)
            del ahead, moved
            gradient = _add_transposed_differences(projector.adjoint(rays), edges, gains)
            updated = volume.addcmul(volume_step, gradient, value=-1 / balance).clamp(min=0)
            del gradient
            yield updated


class FIRST(Iterative):
    """ASD-POCS (Sidky and Pan 2008) started from FDK, with the settings that Fu et al. (2020) give for FIRST.

    Each iteration is a SART pass of relaxation `beta`, and then `tv_iterations` steps down the total variation, each
    `alpha` times as long as the first pass's change. They shrink whenever they outweigh `r_max` of a pass.
    """

    tunable: ClassVar = {"iterations": (1, 300), "alpha": (1e-5, 0.5)}
    skips_invalid_pixels = True
    volumes_held, scans_held = 13.0, 3.0

    def __init__(
        self,
        iterations: int = 100,
        tv_iterations: int = 30,
        beta: float = 1.0,
        beta_reduction: float = 0.995,
        alpha: float = 0.001,
        alpha_reduction: float = 0.95,
        r_max: float = 0.95,
        subsets: int = 10,
    ) -> None:
        super().__init__(iterations)
        require_positive(beta=beta, alpha=alpha, subsets=subsets)
        self.tv_iterations, self.subsets, self.r_max = tv_iterations, subsets, r_max
        self.beta, self.beta_reduction, self.alpha, self.alpha_reduction = beta, beta_reduction, alpha, alpha_reduction

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        """FDK on an orbit. Where FBP has no scale or does not cover the path, it starts as SART does."""
        if scan.geometry.is_ct:
            with suppress(NotCovered):
                return FBP()(scan, projector)
        return even_start(scan, projector)

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        sweep, inside = Sweep(scan, projector, self.subsets), scan.thickness_mask() > 0
        gains = [min(scan.geometry.voxel_mm[::2]) / size for size in scan.geometry.voxel_mm]
        volume, relaxation, step = start, self.beta, math.nan
        while True:
            consistent = sweep(volume, relaxation)
            data_change = float((consistent - volume).norm())
            step = self.alpha * data_change if math.isnan(step) else step
            volume = consistent.clone()
            for _ in range(self.tv_iterations):
                edges = _add_differences(volume.new_zeros(3, *volume.shape), volume, gains)
                gradient = _add_transposed_differences(
                    torch.zeros_like(volume), edges.div_(_length(edges) + 1e-8), gains
                )
                volume.sub_(gradient.mul_(inside), alpha=step / (float(gradient.norm()) or 1))
            if float((volume - consistent).norm()) > self.r_max * data_change:
                step *= self.alpha_reduction
            relaxation *= self.beta_reduction
            yield volume.clamp(min=0)
