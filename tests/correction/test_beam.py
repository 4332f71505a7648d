import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch

from dbt_lightning import Projector
from dbt_lightning.correction import correct
from dbt_lightning.correction.beam.simulated import Noiseless, corrected_scan
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import MLTR
from dbt_lightning.models.noise import view_variances
from dbt_lightning.scan import Detector
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.simulation.acquisition import project_phantom
from dbt_lightning.training import DBTVolumes
from dbt_lightning.xray import XRay
from tests.beams import Slab, scanner

W_AL = XRay.named("w_al")


def error(scan, ideal):
    return float((scan.projections - ideal.projections).norm() / ideal.projections.norm())


@pytest.mark.parametrize("seed", range(8))
def test_correction_undoes_any_tube_on_any_scanner(seed):
    rng = np.random.default_rng(seed)
    keys = {"gap_mm": rng.uniform(0, 30), "detector_turn": rng.choice([0, 0.28]), "flip_rows": seed % 2 == 1}
    geometry = scanner(angles_deg=rng.uniform(-25, 25, 3).tolist(), **keys).build(rng.uniform(25, 80))
    breast = random_breast(geometry, seed, recipe="varied")
    ideal, recorded = (simulate(breast, geometry, None, seed=seed, xray=each) for each in (XRay(), XRay.named("any")))
    assert error(recorded, ideal) > 0.04
    assert error(correct(recorded), ideal) < 0.02  # most in a dense breast's rim, which is taken as fatty
    assert error(correct(replace(recorded, thickness_mm=None)), ideal) < 0.03


@pytest.mark.parametrize(
    "keys",
    [
        {"angles_deg": [0, 120, 240], "source_to_detector_mm": 898, "pivot_mm": 248, "volume_shape": (70, 50, 70)},
        {"pivot_mm": 50, "half_cone": False, "detector_shape": (1, 100), "volume_shape": (30, 1, 90)},
    ],
    ids=["ct", "2d"],
)
def test_correction_undoes_the_beam_in_ct_and_in_2d(keys):
    geometry = scanner(gap_mm=None, detector_turn=1, **keys).build()
    breast = random_breast(geometry, 0)
    ideal, recorded = (simulate(breast, geometry, None, xray=each) for each in (XRay(), W_AL))
    assert error(correct(recorded), ideal) < min(0.015, error(recorded, ideal) / 4)


def test_mltr_shows_no_cupping_on_a_slab_with_monte_carlo_scatter():
    pytest.importorskip("xraylib")
    geometry, slab = scanner(angles_deg=[-20, -10, 0, 10, 20]).build(50), Slab(0.0656, 50)
    recorded = simulate(slab, geometry, xray=replace(W_AL, scatter="monte_carlo", scatter_photons=3_000_000))

    y, x = np.meshgrid(*(geometry.grid.axis_mm(axis) for axis in (1, 2)), indexing="ij")
    depth_mm = np.minimum(y, 80 * (1 - np.hypot(y / 90, x / 75)))

    def edge_and_centre(scan):
        image = MLTR(15)(scan, Projector(geometry)).mean(0)
        return np.array([image[(depth_mm > 2) & (depth_mm < 8)].mean(), image[depth_mm > 25].mean()])

    wanted = edge_and_centre(simulate(slab, geometry))
    corrected, cupped = edge_and_centre(correct(recorded)) / wanted, edge_and_centre(recorded) / wanted
    assert cupped[0] / cupped[1] > 1.03 and cupped[1] < 0.7
    assert corrected[0] / corrected[1] == pytest.approx(1, abs=0.015) and corrected[1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("name", ["w_al", "mo_mo"])
def test_the_blank_counts_give_each_pixel_s_variance(name):
    geometry, slab, xray = scanner().build(60), Slab(0.06, 60), XRay.named(name)
    noiseless, noisy = (correct(simulate(slab, geometry, photons, xray=xray)) for photons in (None, 30_000))
    standardised = (noisy.projections - noiseless.projections) * (
        noisy.blank_counts * (-noisy.projections).exp()
    ).sqrt()
    for where in (noiseless.projections > 3, noiseless.projections < 0.01):
        assert standardised[where].std() == pytest.approx(1, abs=0.06)


def test_dbcn_s_variances_hold_the_readout_noise_too():
    geometry, slab, detector = scanner().build(60), Slab(0.06, 60), Detector(readout_photons=60)
    noiseless, noisy = (correct(simulate(slab, geometry, n, detector, xray=W_AL)) for n in (None, 30_000))
    quantum, readout = view_variances(noisy)
    noise = (noisy.projections - noiseless.projections)[1][noiseless.projections[1] > 3.3]
    assert readout[1] > quantum[1]
    assert float(quantum[1] + readout[1]) == pytest.approx(float(noise.var()), rel=0.15)


@pytest.mark.parametrize("level", [0.8, 1.03])
def test_a_blank_without_the_paddle_or_with_scatter_changes_nothing(level):
    recorded = simulate(Slab(0.06, 40), scanner().build(40), None, xray=W_AL)
    shifted = replace(recorded, projections=recorded.projections - np.log(level))
    assert error(correct(shifted), correct(recorded)) < 0.002


def test_a_scan_is_corrected_once_and_an_ideal_one_never(caplog):
    geometry, slab = scanner().build(40), Slab(0.06, 40)
    ideal, corrected = simulate(slab, geometry), correct(simulate(slab, geometry, xray=W_AL))
    assert "Corrected for W/Al 0.7 mm at 30 kVp: removed scatter, 0.4" in caplog.text and "20 keV" in caplog.text
    assert correct(corrected) is corrected and correct(ideal) is ideal and ideal.xray == XRay()


def test_a_scanner_beyond_the_fit_gets_a_warning(caplog):
    correct(simulate(Slab(0.06, 40), scanner().build(40), xray=W_AL))
    assert "beyond its fit" not in caplog.text
    geometry = scanner(gap_mm=250).build(40)
    correct(simulate(random_breast(geometry, 0), geometry, xray=W_AL))
    assert "gap_mm is 250" in caplog.text


def test_a_band_gets_the_scatter_of_the_whole_breast():
    field, slab = scanner(detector_shape=(112, 200), pixel_mm=(1.125, 1.125)).build(50), Slab(0.06, 50)
    band = Bands(field).of_rows(30, 40)
    whole = simulate(slab, field, None, xray=W_AL)
    for wanted, corrects in ((whole, False), (correct(whole), True)):
        found = corrected_scan(slab, band.geometry, None, Detector(), 0, W_AL, field, corrects)
        assert error(found, wanted.select_band(band)) < 0.003


def test_training_meets_errors_of_the_stated_size():
    geometry, slab = scanner(angles_deg=[0]).build(50), Slab(0.06, 50)
    clean = project_phantom(slab, geometry)

    def level(seed, errors):
        scan = Noiseless.of(slab, clean, W_AL, seed, errors=errors).measured(None, Detector(), None)
        return float(scan.projections.sum() / clean.projections.sum())

    levels = np.array([level(seed, 1) for seed in range(30)])
    assert level(0, 0) == pytest.approx(1, abs=0.006)
    assert levels.mean() == pytest.approx(1, abs=0.02) and 0.025 < levels.std() < 0.06


def test_a_data_module_streams_corrected_batches_that_depend_on_the_step_alone():
    def batch():
        return DBTVolumes(scanner().build(40), xray=XRay.named("any"), band_rows=12, xray_errors=0).batch(5)

    first = batch()
    scan = first.inputs
    assert scan.corrected and scan.blank_counts.shape == scan.projections.shape
    assert (Projector(scan.geometry)(first.target) - scan.projections).norm() < 0.06 * scan.projections.norm()
    assert torch.equal(scan.projections, batch().inputs.projections)


def test_simulating_and_correcting_need_no_extra():
    program = """
import sys
sys.modules.update(xraylib=None, xraylib_np=None, spekpy=None)
from dbt_lightning.correction import correct
from dbt_lightning.simulation import simulate
from dbt_lightning.xray import XRay
from tests.beams import Slab, scanner
assert correct(simulate(Slab(0.06, 40), scanner().build(40), xray=XRay.named("rh_ag"))).corrected
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=__file__.rpartition("tests")[0])


def test_correction_takes_nothing_from_invalid_pixels():
    geometry = scanner(angles_deg=[-15, 0, 15]).build(45)
    breast = random_breast(geometry, 1)
    ideal, recorded = (simulate(breast, geometry, None, xray=each) for each in (XRay(), W_AL))
    valid = (ideal.projections.amax(dim=2, keepdim=True) > 0.01) | (torch.arange(geometry.detector_shape[1]) % 40 < 25)
    valid[..., :3] &= ideal.projections[..., :3] > 0.01
    assert valid.float().mean() < 0.95
    results = [
        correct(replace(recorded, projections=recorded.projections.where(valid, v), valid=valid)) for v in (-3, 9)
    ]
    assert torch.equal(results[0].projections, results[1].projections) and torch.equal(results[0].valid, valid)
    assert error(replace(results[0], projections=results[0].projections * valid), ideal) < 0.015
