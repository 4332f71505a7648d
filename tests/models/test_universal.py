"""The shipped universal model, on breasts from the generator that it never saw."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

import dbt_lightning as api
from dbt_lightning import Projector, Scan
from dbt_lightning.analysis.comparison.scoring import compare
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.commands.benchmark_cases import SYSTEMS, geometry_for, speck_band
from dbt_lightning.errors import InputError
from dbt_lightning.models import SART, TV, Method, Universal2, load_model
from dbt_lightning.models.universal.weighted_fit import WeightedFit
from dbt_lightning.simulation import simulate
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from dbt_lightning.xray import XRay
from tests import tiny

HOLOGIC = SYSTEMS[0]


@pytest.fixture(scope="module")
def method():
    return Method("universal2", load_model("pretrained:universal2"))


def breast_on(system, size_mm, seed=0):
    rng = np.random.default_rng(seed)
    return HeldOutBreast(rounded_radii_mm(size_mm, rng), size_mm[0], system.origin_mm, 0.3, rng)


@pytest.fixture(scope="module")
def scan():
    breast = breast_on(HOLOGIC, (36, 50, 100))
    return simulate(breast, geometry_for(HOLOGIC, breast.box, 0.85))


def test_the_weighted_fit_reaches_the_least_change_that_explains_the_data():
    geometry = tiny.dbt(thickness=12, rows=2, cols=8, views=2)
    geometry = geometry.with_grid(geometry.grid.subdivided((3, 1, 1)))
    scan, matrix = tiny.random_scan(geometry, noise=0), tiny.matrix(geometry)
    fit = WeightedFit(scan.projections, Projector(geometry), 1e-4)
    freedom = 0.2 + torch.rand(geometry.volume_shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    root = (freedom * fit.per_coverage).flatten().sqrt()
    wanted = root * (torch.linalg.pinv(matrix * root) @ fit.data.flatten())
    found = fit(torch.zeros_like(freedom), freedom, 100).flatten()
    assert (found - wanted).norm() < 0.01 * wanted.norm()


def test_it_beats_converged_tv_and_explains_the_data(method, scan):
    truth, ours, theirs = Truth(scan.label, scan.geometry.grid), method(scan), Method("tv", TV(200, 0.002))(scan)
    assert truth.psnr_db(ours) > truth.psnr_db(theirs) + 1.5
    assert truth.interior_psnr_db(ours) > truth.interior_psnr_db(theirs)
    assert (Projector(scan.geometry)(ours) - scan.projections).norm() < 0.01 * scan.projections.norm()


def test_its_own_bands_do_not_show(method, scan, monkeypatch):
    whole = method(scan)
    monkeypatch.setattr(method.model, "band_voxels", scan.geometry.grid.voxels // 3)
    assert 0 < (method(scan) - whole).norm() < 0.02 * whole.norm()


def test_the_order_of_views_and_of_detector_rows_does_not_matter(method, scan):
    vectors = scan.geometry.vectors[::-1].copy()
    vectors[:, 2] *= -1
    turned = replace(scan, projections=scan.projections.flip(0, 1), geometry=replace(scan.geometry, vectors=vectors))
    assert (method(turned) - method(scan)).norm() < 1e-3 * scan.label.norm()


def test_it_is_never_cut_into_bands_that_would_hide_the_breast(method, scan):
    with pytest.raises(InputError, match="memory"):
        replace(method, memory_bytes=0.9 * method.needed_bytes(scan.geometry))(scan)


@pytest.mark.parametrize("geometry", [tiny.fan(), tiny.orbit()], ids=["2d", "ct"])
def test_other_problems_are_refused(geometry):
    with pytest.raises(InputError, match="limited arc"):
        Method("universal2", Universal2(1, (2, 2)))(tiny.random_scan(geometry).to(torch.float32))


def test_it_warns_of_an_unknown_thickness(method, scan):
    assert not method.warnings(scan)
    assert any("thickness is unknown" in each for each in method.warnings(replace(scan, thickness_mm=None)))


def test_air_stays_air(method):
    geometry = tiny.dbt()
    assert method(Scan(torch.zeros(geometry.projection_shape), geometry)).max() < 1e-5


def test_calcifications_stand_out_more_than_in_sart(method):
    breast = breast_on(HOLOGIC, (30, 30, 50))
    case = speck_band(breast, geometry_for(HOLOGIC, breast.box), replace(HOLOGIC, xray=XRay()), (0,), (3, 11), 6)
    means = compare([case], [method, Method("sart", SART(2))], detailed=True).means()
    for key in ("calcification_cnr", "calcification_d_prime"):
        assert means["universal2"][key] > 2 * means["sart"][key]
    assert means["universal2"]["calcification_asf_fwhm_mm"] < means["sart"]["calcification_asf_fwhm_mm"]


def test_the_fda_lesion_is_in_focus(method, shared_data):
    scan = api.read_scan(shared_data / "fda_dbt/proj_noi.mat", "fda_dbt", xray="ideal")
    volume = method(scan)
    matched = ndimage.uniform_filter(volume.numpy(), (5, 15, 15))  # the lesion's own size
    assert np.abs(np.subtract(np.unravel_index(matched.argmax(), volume.shape), (29, 77, 251))).max() <= 1
    assert (Projector(scan.geometry)(volume) - scan.projections).norm() < 0.013 * scan.projections.norm()
