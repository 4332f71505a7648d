from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from scipy.optimize import minimize

from dbt_lightning import Projector, models
from dbt_lightning.errors import InputError
from dbt_lightning.models.classical.dbcn import Objective
from dbt_lightning.models.noise import noise_level, view_variances
from dbt_lightning.scan import Detector
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny

INDIRECT = Detector(blur_sigma_pixels=0.7, readout_photons=6)


def blur_matrix(count, sigma):
    """A Gaussian transfer function between mirrored edges, from the cosine basis that diagonalises it."""
    k, n = np.ogrid[:count, :count]
    basis = np.cos(np.pi * k * (n + 0.5) / count)
    return np.linalg.inv(basis) @ (np.exp(-2 * (np.pi * sigma * k / (2 * count)) ** 2) * basis)


@pytest.fixture(scope="module")
def dense():
    """A tiny problem, and its cost written with explicit covariance matrices."""
    geometry = tiny.dbt(8, 4, 6, views=3)
    scan = replace(tiny.random_scan(geometry, noise=0.04), detector=INDIRECT)
    objective = Objective(scan, Projector(geometry), beta=0.5, delta=1.0)
    blur = torch.from_numpy(np.kron(blur_matrix(4, 0.7), blur_matrix(6, 0.7)))
    covariance = torch.block_diag(
        *(q * blur @ blur.T + r * torch.eye(24) for q, r in zip(*view_variances(scan), strict=True))
    )
    model, weight = torch.block_diag(*[blur] * 3) @ tiny.matrix(geometry), torch.linalg.inv(covariance)
    index = torch.cartesian_prod(*map(torch.arange, geometry.volume_shape))
    apart = (index[:, None] - index).abs()
    neighbours = ((apart[..., 0] == 0) & (apart.amax(-1) == 1)) / apart.sum(-1).clamp(min=1)

    def cost(x):
        error, delta = scan.projections.flatten() - model @ x, objective.delta
        hyperbola = delta**2 * ((1 + ((x[:, None] - x) / delta) ** 2).sqrt() - 1)
        return error @ weight @ error / 2 + objective.beta * (neighbours * hyperbola).sum() / 2

    return scan, objective, cost


def test_cost_and_gradient_match_the_explicit_covariance(dense):
    scan, objective, cost = dense
    x = (scan.label * 0.9).requires_grad_()
    torch.testing.assert_close(objective.cost(x), cost(x.flatten()))
    (expected,) = torch.autograd.grad(cost(x.flatten()), x)
    x = x.detach()
    data = objective.data_gradient(x, objective.projector, [0, 1, 2], objective.weighted_data())
    torch.testing.assert_close(data + objective.beta * objective.penalty_gradient(x), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_the_solver_reaches_a_dense_solvers_optimum(dense):
    scan, _, cost = dense

    def with_gradient(values):
        x = torch.from_numpy(values).requires_grad_()
        return (value := cost(x)).item(), torch.autograd.grad(value, x)[0].numpy()

    count = scan.label.numel()
    best = minimize(
        with_gradient, np.zeros(count), jac=True, method="L-BFGS-B", bounds=[(0, None)] * count, options={"ftol": 1e-14}
    )
    found = models.DBCN(iterations=4000, subsets=1, beta=0.5, delta=1.0)(scan, Projector(scan.geometry))
    assert cost(found.flatten()).item() == pytest.approx(best.fun, rel=1e-3)


def test_the_noise_estimate_ignores_edges():
    rng = np.random.default_rng(0)
    tissue = 0.05 + 0.03 * (ndimage.gaussian_filter(rng.normal(size=(4, 200, 200)), (0, 8, 8)) > 0)
    assert noise_level(torch.from_numpy(tissue + rng.normal(0, 0.002, tissue.shape))) == pytest.approx(0.002, rel=0.15)


@pytest.fixture(scope="module")
def low_dose():
    geometry = tiny.dbt(30, 100, 200, pixel=0.3).with_voxels((2, 0.3, 0.3))
    return simulate(random_breast(geometry, 5), geometry, 1500, Detector(0.7, 0))


def test_variances_come_from_the_views_where_counts_are_unknown(low_dose):
    known, estimated = view_variances(low_dose)[0], view_variances(replace(low_dose, blank_counts=None))[0]
    torch.testing.assert_close(estimated, known, rtol=0.4, atol=0)


def test_the_denoiser_nearest_in_noise_is_picked_and_named(low_dose, caplog):
    projector = Projector(low_dose.geometry)
    noise = noise_level(models.DBCN(2)(low_dose, projector))
    suite = [models.DNGAN(layers=2, filters=2) for _ in range(3)]
    for denoiser, factor in zip(suite, (0.3, 1.2, 4), strict=True):
        denoiser.trained_noise.fill_(factor * noise)
    models.DBCNDNGAN(3, warm_up=2, denoisers=suite)(low_dose, projector)
    assert "The denoiser is DNGAN 2" in caplog.text


def test_the_red_step_solves_equation_five(dense):
    """With a denoiser that always gives the same volume, the loop minimises the cost plus a pull toward it."""
    scan, objective, cost = dense
    denoiser = models.REDCNN(1, 2, 2)
    denoiser.refine = lambda _: scan.label
    model = models.DBCNDNGAN(300, subsets=1, beta=0.5, delta=1.0, warm_up=0, beta_red=0.3, denoisers=[denoiser])
    x = model(scan, Projector(scan.geometry)).flatten().requires_grad_()
    pull = 0.3 * (objective.curvature.max() + 12 * objective.beta) * (x - scan.label.flatten())
    assert (torch.autograd.grad(cost(x), x)[0] + pull).norm() < 1e-4 * pull.norm()


def test_a_network_that_is_no_denoiser_is_refused():
    with pytest.raises(InputError, match="image denoisers"):
        models.DBCNDNGAN(denoisers=[models.DIRDBTnet(1)])
