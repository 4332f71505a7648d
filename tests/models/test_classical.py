from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from dbt_lightning import Projector, Scan, models
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.errors import InputError
from dbt_lightning.models import MLTR, Method
from dbt_lightning.models.classical.mltr import log_likelihood
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny


def cylinder(geometry, radius, center):
    """Exact line integrals of a long cylinder of 0.03/mm along y, and the voxels well inside it."""
    origin, direction = geometry.rays(*map(np.arange, geometry.detector_shape))
    (z, x), (dz, dx) = np.moveaxis(origin[..., ::2] - center, -1, 0), np.moveaxis(direction[..., ::2], -1, 0)
    miss = (z * dx - x * dz) / np.hypot(dz, dx)
    chord = 2 * np.sqrt(np.maximum(radius**2 - miss**2, 0)) * np.linalg.norm(direction, axis=-1) / np.hypot(dz, dx)
    inside = (
        np.hypot(geometry.grid.axis_mm(0)[:, None] - center[0], geometry.grid.axis_mm(2) - center[1]) < 0.7 * radius
    )
    return Scan(torch.from_numpy(0.03 * chord).float(), geometry), torch.from_numpy(inside)


@pytest.mark.parametrize("voxel", [0.8, 2, 5])
@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"arc": 230},
        {"flat": True},
        {"beam": "parallel", "arc": 180},
        {"flip_cols": True, "volume_center_mm": (160, 4, -10)},
    ],
    ids=str,
)
def test_fdk_returns_a_cylinders_attenuation(voxel, kind):
    flat = kind.get("flat")
    keys = {key: value for key, value in kind.items() if key != "flat"}
    across, ny = int(110 / voxel), 1 if flat else max(int(8 / voxel), 2)
    geometry = tiny.orbit(
        across, ny, voxel, views=90, detector_shape=(1 if flat else 12, 90), pixel_mm=(2.5, 2.5), **keys
    )
    scan, inside = cylinder(geometry, 35, (162, 9))
    found = models.FBP()(scan, Projector(geometry))[:, ny // 2][inside]
    assert abs(found.mean() / 0.03 - 1) < 0.005
    assert (found / 0.03 - 1).abs().quantile(0.95) < 0.02


@pytest.mark.parametrize(
    "geometry", [tiny.dbt(8, 2, 5, views=3), tiny.orbit(4, 2, views=5), tiny.orbit(4, 1, views=5)], ids=str
)
def test_fbp_is_differentiable(geometry):
    scan = tiny.random_scan(geometry)
    reconstruct = lambda data: models.FBP()(replace(scan, projections=data), Projector(geometry))  # noqa: E731
    assert torch.autograd.gradcheck(reconstruct, scan.projections.requires_grad_(), fast_mode=True)


def test_fbp_focuses_a_point_at_its_depth():
    geometry = tiny.dbt(40, 12, 60, pixel=1, views=15)
    volume = torch.zeros(geometry.volume_shape)
    volume[6, 5, 33] = 1
    found = models.FBP()(Scan(Projector(geometry)(volume), geometry), Projector(geometry))
    assert found.argmax() == volume.argmax()


def test_mltr_takes_the_step_of_equation_three():
    geometry = tiny.dbt(12, 3, 6, views=3)
    scan, matrix = tiny.random_scan(geometry), tiny.matrix(geometry)
    counts, volume = 1000 * (-scan.projections.flatten()).exp(), torch.zeros(matrix.shape[1]).double()
    for found in models.MLTR(3).iterates(scan, Projector(geometry)):
        expected = 1000 * (-matrix @ volume).exp()
        volume = (
            volume + matrix.T @ (expected - counts) / (matrix.T @ (expected * matrix.sum(1))).clamp(min=1e-20)
        ).clamp(min=0)
        torch.testing.assert_close(found.flatten(), volume)


@pytest.mark.parametrize("start", [0, 0.05, 0.5])  # the plain update overshoots from the last
def test_mltrs_likelihood_never_falls(start):
    geometry = tiny.dbt()
    scan, projector = tiny.random_scan(geometry, thickness=18, noise=0.05), Projector(geometry)
    first = torch.full(geometry.volume_shape, start).double() * (scan.thickness_mask() > 0)
    expected = [1000 * (-projector(v)).exp() for v in (first, *models.MLTR(30).iterates(scan, projector, first))]
    likelihood = torch.stack([(1000 * (-scan.projections).exp() * e.log() - e).sum() for e in expected])
    assert (likelihood.diff() >= 0).all()
    assert likelihood[-1] > likelihood[1]


def test_tv_reaches_an_independent_solvers_objective():
    geometry = tiny.dbt(12, 3, 6, views=3)
    scan, matrix = tiny.random_scan(geometry, noise=0.03), tiny.matrix(geometry)
    model = models.TV(iterations=600, weight=0.05)

    def objective(x, smoothing=0.0):
        volume = x.view(geometry.volume_shape)
        slopes = [volume.diff(dim=a, append=volume.narrow(a, -1, 1)) / geometry.voxel_mm[a] for a in range(3)]
        variation = (sum(slope**2 for slope in slopes) + smoothing**2).sqrt().sum()
        return (matrix @ x - scan.projections.flatten()).square().sum() / 2 + model.beta(geometry) * variation

    def with_gradient(values, smoothing):
        x = torch.from_numpy(values).requires_grad_()
        cost = objective(x, smoothing)
        return cost.item(), torch.autograd.grad(cost, x)[0].numpy()

    best = np.zeros(matrix.shape[1])
    for smoothing in (1e-3, 1e-5, 1e-6):
        best = minimize(
            with_gradient, best, (smoothing,), "L-BFGS-B", True, bounds=[(0, None)] * len(best), options={"ftol": 1e-14}
        ).x
    assert objective(model(scan, Projector(geometry)).flatten()).item() == pytest.approx(
        objective(torch.from_numpy(best)).item(), rel=2e-3
    )


ITERATIVE = [models.MLTR(), models.SART(), models.TV(), models.FIRST(15, 3), models.DBCN()]


@pytest.mark.parametrize("model", ITERATIVE, ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("geometry", [tiny.dbt(40), tiny.fan(), tiny.orbit()], ids=["dbt", "fan", "orbit"])
def test_iterative_methods_fit_the_data_within_the_mask(model, geometry):
    scan, projector = simulate(random_breast(geometry, 3), geometry), Projector(geometry)
    volume = model(scan, projector)
    assert volume.min() >= 0
    assert (volume * (scan.thickness_mask() == 0)).max() == 0
    assert (projector(volume) - scan.projections).norm() < 0.15 * scan.projections.norm()


def test_first_is_smoother_than_its_start():
    geometry = tiny.orbit(32, 4, 3, views=16)
    scan, projector = simulate(random_breast(geometry, 3), geometry, photons=300), Projector(geometry)
    first, fdk = (model(scan, projector) - scan.label for model in (models.FIRST(20, alpha=0.02), models.FBP()))
    assert first.norm() < 0.6 * fdk.norm()


def test_tuning_finds_fbps_scale_and_mltrs_best_length():
    geometry = tiny.dbt()
    scans = [simulate(random_breast(geometry, seed), geometry, photons=100) for seed in range(2)]

    def error(method):
        return sum((method(scan) - scan.label).square().mean().log() for scan in scans)

    fbp = tuned(Method("fbp", models.FBP()), scans)
    assert error(fbp) < error(Method("fbp", models.FBP()))
    assert fbp.has_absolute_scale(geometry)
    best = tuned(Method("mltr", models.MLTR()), scans)
    lengths = best.model.iterations // 2, best.model.iterations * 2
    assert all(error(best) < error(Method("mltr", models.MLTR(length, momentum=True))) for length in lengths)


def test_settings_that_make_no_sense_are_refused():
    with pytest.raises(InputError, match=r"model\.iterations"):
        models.SART(iterations=0)


def test_momentum_takes_mltr_as_far_in_a_fifth_of_the_iterations_and_never_back():
    geometry = tiny.dbt(40)
    scan, projector = simulate(random_breast(geometry, 0), geometry), Projector(geometry)
    plain = MLTR(300)(scan, projector)
    volumes = list(MLTR(60, momentum=True).iterates(scan, projector))
    likelihoods = [log_likelihood(scan, projector(volume)) for volume in volumes]
    assert likelihoods == sorted(likelihoods) and likelihoods[-1] > log_likelihood(scan, projector(plain))
    assert torch.equal(volumes[9], MLTR(10)(scan, projector))
