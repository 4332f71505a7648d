"""Reconstruction with detector blur and correlated noise (Zheng et al.), and its join with a denoiser (Gao et al.)."""

import itertools
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from types import EllipsisType
from typing import ClassVar

import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.models import weights
from dbt_lightning.models.base import Iterative, Reconstructor, require_positive
from dbt_lightning.models.classical.sart import Sweep, even_start
from dbt_lightning.models.noise import noise_level, view_variances
from dbt_lightning.models.progress import reported_to
from dbt_lightning.models.protocols import RefinesSlices
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.detection import filter_views, transfer_function

log = logging.getLogger(__name__)

# Half of the 8 neighbours, so that each pair counts once: steps in y and x, and the pair's weight.
_NEIGHBOURS = ((0, 1, 1.0), (1, 0, 1.0), (1, 1, 0.5), (1, -1, 0.5))
_Index = tuple[EllipsisType, slice, slice]
_PENALTY = {"beta": (0.01, 100.0), "delta": (0.1, 100.0)}


def _pairs(volume: Tensor) -> Iterator[tuple[_Index, _Index, float]]:
    ny, nx = volume.shape[-2:]
    for down, across, weight in _NEIGHBOURS:
        left, right = max(-across, 0), max(across, 0)
        here, there = (slice(0, ny - down), slice(left, nx - right)), (slice(down, ny), slice(right, nx - left))
        yield (..., *here), (..., *there), weight


class Objective:
    """L + β R of equation 2 of Gao et al., for one scan.

    A view's noise has the covariance σq² B Bᵀ + σr² I, with both variances constant over the view. So its inverse is a
    filter, like the blur B itself.
    """

    def __init__(self, scan: Scan, projector: Projector, beta: float, delta: float) -> None:
        self.scan, self.projector = scan, projector
        self.quantum, self.readout = view_variances(scan)
        self.blur = transfer_function(scan.detector, scan.geometry).to(scan.projections)
        self.is_sharp = bool((self.blur == 1).all())
        self.peak_weights = 1 / (self.quantum + self.readout)  # of Bᵀ K⁻¹ B, at frequency 0
        lengths = weights.path_lengths(projector, scan.thickness_mask())
        self.curvature = projector.adjoint(weights.only_valid(lengths, scan.valid) * self.peak_weights)
        # β and δ follow the noise: β is relative to the data term's curvature, and δ to the noise that it lets through.
        typical, depth = float(self.curvature.max()), float(lengths.max())
        self.beta = beta * typical * scan.geometry.voxel_mm[0] / depth
        self.delta = delta / (depth * math.sqrt(float(self.peak_weights.sum())))

    def inverse_noise_power(self, views: Sequence[int] | slice = slice(None)) -> Tensor:
        return 1 / (self.quantum[views] * self.blur**2 + self.readout[views]).clamp(min=1e-4 * self.quantum[views])

    def cost(self, volume: Tensor) -> Tensor:
        error = self.scan.projections - filter_views(self.projector(volume), self.blur)
        error = weights.only_valid(error, self.scan.valid)
        data = (error * filter_views(error, self.inverse_noise_power())).sum() / 2
        roughness = sum(
            weight * ((1 + ((volume[here] - volume[there]) / self.delta) ** 2).sqrt() - 1).sum()
            for here, there, weight in _pairs(volume)
        )
        return data + self.beta * self.delta**2 * roughness

    def weighted_data(self) -> Tensor:
        """Bᵀ K⁻¹ y."""
        if self.is_sharp:
            return self.scan.projections * self.peak_weights
        views = enumerate(self.scan.projections)
        return torch.stack([filter_views(view, self.blur * self.inverse_noise_power([n])[0]) for n, view in views])

    def data_gradient(self, volume: Tensor, part: Projector, views: list[int], weighted_data: Tensor) -> Tensor:
        """The gradient of some views' share of L. `part` projects onto those views."""
        projected = part(volume)
        if self.scan.valid is not None:  # the mask stands between the filters, so that they cannot be joined
            valid, blurred = self.scan.valid[views], filter_views(projected, self.blur)
            error = filter_views((blurred - self.scan.projections[views]) * valid, self.inverse_noise_power(views))
            return part.adjoint(filter_views(error * valid, self.blur))
        if self.is_sharp:
            return part.adjoint(projected * self.peak_weights[views] - weighted_data[views])
        gain = self.blur**2 * self.inverse_noise_power(views)
        return part.adjoint(filter_views(projected, gain) - weighted_data[views])

    def penalty_gradient(self, volume: Tensor) -> Tensor:
        """The gradient of R, whose curvature is at most 12."""
        gradient = torch.zeros_like(volume)
        one, slices = volume.new_ones(()), max(2**17 // volume[0].numel(), 1)  # which stay in the cache
        for image, out in zip(volume.split(slices), gradient.split(slices), strict=True):
            for here, there, weight in _pairs(image):
                step = image[here] - image[there]
                step.mul_(one.addcmul(step, step, value=self.delta**-2).rsqrt_())
                out[here].add_(step, alpha=weight)
                out[there].sub_(step, alpha=weight)
        return gradient


class DBCN(Iterative):
    """Minimises `Objective` over x ≥ 0 within the thickness mask, by preconditioned descent with ordered subsets.

    Args:
        beta: the penalty's weight, relative to the data term's curvature within a slice.
        delta: where the hyperbola turns from quadratic to linear, in units of the reconstruction's noise.
    """

    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {"iterations": (1, 100), **_PENALTY}
    skips_invalid_pixels = True
    volumes_held, scans_held = 8.0, 6.0

    def __init__(self, iterations: int = 10, subsets: int = 3, beta: float = 1.0, delta: float = 3.0) -> None:
        super().__init__(iterations)
        require_positive(subsets=subsets, delta=delta)
        if beta < 0:
            raise InputError(f"model.beta must be 0 or more, not {beta}.")
        self.subsets, self.beta, self.delta = subsets, beta, delta

    def default_start(self, scan: Scan, projector: Projector) -> Tensor:
        """A gentle SART pass, which gets the coarse shape sooner than descent from zero."""
        return Sweep(scan, projector, scan.geometry.views)(even_start(scan, projector), 0.3)

    def pull(self, volume: Tensor, iteration: int) -> tuple[Tensor, float] | None:
        """A volume that the next iteration is drawn toward, with the pull's weight relative to β."""
        return None

    def iterate(self, scan: Scan, projector: Projector, start: Tensor) -> Iterator[Tensor]:
        objective, mask = Objective(scan, projector, self.beta, self.delta), scan.thickness_mask()
        data, subsets = objective.weighted_data(), weights.subsets(scan.geometry.views, self.subsets)
        parts = [projector.for_geometry(projector.geometry.select_views(views)) for views in subsets]
        # Where few views see a voxel, a subset's gradient stands badly for the whole, so the step there is held back.
        curvature = objective.curvature.clamp_(min=0.5 * float(objective.curvature.max())) + 12 * objective.beta
        volume = start
        for iteration in itertools.count():
            target, strength = self.pull(volume, iteration) or (volume, 0.0)
            strength *= float(curvature.max())
            step = mask / (curvature + strength)
            for views, part in zip(subsets, parts, strict=True):
                gradient = objective.data_gradient(volume, part, views, data).mul_(scan.geometry.views / len(views))
                gradient.add_(objective.penalty_gradient(volume), alpha=objective.beta)
                if strength:
                    gradient.add_(volume - target, alpha=strength)
                volume = volume.addcmul(step, gradient, value=-1).clamp_(min=0)
            yield volume


class DBCNDNGAN(DBCN):
    """Regularisation by denoising around DBCN, by the proximal gradient method: equations 5 and 6 of Gao et al.

    Args:
        warm_up: the first iterations are plain DBCN. The noise of their result picks the denoiser.
        beta_red: the denoiser's weight, relative to the data term's curvature.
        denoisers: trained slice-wise networks, or what `load_model` takes. A sweep folder gives all its runs.
    """

    tunable: ClassVar = {**_PENALTY, "beta_red": (0.01, 1)}  # not its length, which sets when the denoiser starts
    volumes_held = 12.0

    def __init__(
        self,
        iterations: int = 10,
        subsets: int = 3,
        beta: float = 1.0,
        delta: float = 3.0,
        warm_up: int = 8,
        beta_red: float = 0.1,
        denoisers: str | Sequence[str | Reconstructor] = "pretrained:dngan",
    ) -> None:
        from dbt_lightning.models.checkpoint import checkpoint_files, load_model

        super().__init__(iterations, subsets, beta, delta)
        require_positive(beta_red=beta_red)
        self.warm_up, self.beta_red = min(warm_up, iterations - 1), beta_red
        suite: dict[str, Reconstructor] = {}
        for given in [denoisers] if isinstance(denoisers, str) else denoisers:
            if isinstance(given, Reconstructor):
                suite[f"{type(given).__name__} {len(suite) + 1}"] = given
            else:
                files = checkpoint_files(given)
                labels = (path.parents[1].name if path.stem in ("best", "last") else path.stem for path in files)
                suite |= {f"{given} ({label})": load_model(path) for label, path in zip(labels, files, strict=True)}
        if not suite or not all(isinstance(model, RefinesSlices) for model in suite.values()):
            raise InputError("model.denoisers needs image denoisers, such as dngan, red_cnn, ms_rdn or unet.")
        self.names, self.suite = list(suite), torch.nn.ModuleList(suite.values()).requires_grad_(False)
        self._denoisers = [model for model in suite.values() if isinstance(model, RefinesSlices)]
        self._chosen = 0

    def check(self, geometry: Geometry) -> None:
        for denoiser in self._denoisers:
            denoiser.check(geometry)

    def pull(self, volume: Tensor, iteration: int) -> tuple[Tensor, float] | None:
        if iteration < self.warm_up:
            return None
        if iteration == self.warm_up:
            self._choose(noise_level(volume))
        with reported_to(None), torch.no_grad():
            return self._denoisers[self._chosen].refine(volume), self.beta_red

    def _choose(self, noise: float) -> None:
        levels = [float(getattr(denoiser, "trained_noise", 0)) for denoiser in self.suite]
        distances = [abs(math.log(level / noise)) if level and noise else math.inf for level in levels]
        self._chosen = distances.index(min(distances))
        trained = f", trained at {levels[self._chosen]:.2g}/mm" if levels[self._chosen] else ""
        log.info(f"The noise is about {noise:.2g}/mm. The denoiser is {self.names[self._chosen]}{trained}.")
