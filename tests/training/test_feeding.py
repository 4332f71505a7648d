"""Noiseless cases from the cache, and noise on the training device."""

import pickle

import numpy as np
import pytest
import scipy.stats
import torch

from dbt_lightning.scan import Detector, Scan
from dbt_lightning.simulation.detection import detect
from dbt_lightning.simulation.device_noise import detect_on_device, poisson
from dbt_lightning.training import CoronalSlices, DBTVolumes
from dbt_lightning.training.data import simulation
from dbt_lightning.xray import XRay
from tests import tiny
from tests.beams import scanner


@pytest.mark.parametrize("mean", [0.3, 5, 11.9, 12.1, 60, 20000])
def test_counts_follow_poisson_s_law(mean):
    counts = poisson(torch.full((300_000,), float(mean)), np.random.default_rng(0)).numpy()
    levels, times = np.unique(counts, return_counts=True)
    assert np.abs(np.cumsum(times) / len(counts) - scipy.stats.poisson.cdf(levels, mean)).max() < 0.004
    assert counts.var() == pytest.approx(mean, rel=0.015)
    assert max(abs(np.corrcoef(counts[lag:], counts[:-lag])[0, 1]) for lag in (1, 2, 1024)) < 0.008


def test_device_noise_has_the_simulator_s_blur_and_readout():
    geometry, detector = scanner().build(40), Detector(blur_sigma_pixels=0.8, readout_photons=6)
    clean = Scan(torch.full(geometry.projection_shape, 2.0), geometry)
    ours, theirs = (way(clean, 2000, detector, np.random.default_rng(0)) for way in (detect_on_device, detect))
    assert ours.blank_counts == theirs.blank_counts
    for measure in (torch.mean, torch.std, lambda values: values.diff().std()):
        assert measure(ours.projections) == pytest.approx(float(measure(theirs.projections)), rel=0.03)


@pytest.mark.parametrize(
    ("kind", "geometry", "options"),
    [
        (DBTVolumes, tiny.dbt, {}),
        (CoronalSlices, tiny.fan, {}),
        (DBTVolumes, tiny.dbt, {"xray": XRay.named("any"), "band_rows": 4}),
    ],
)
def test_a_second_pass_simulates_nothing_and_gives_the_same_samples(kind, geometry, options, tmp_path, monkeypatch):
    monkeypatch.setattr(simulation, "_WHOLE_VOXELS", 0)

    def sample(cache):
        data = kind(geometry(), phantoms=6, val_cases=1, test_cases=1, cache=cache, cache_dir=tmp_path, **options)
        return data.batch(3), data.case("val", 0)

    wanted, case = sample(False)
    sample(True)
    monkeypatch.setattr(simulation, "project_phantom", None)
    found, cached_case = sample(True)
    assert torch.equal(found.inputs.projections, wanted.inputs.projections) and torch.equal(found.target, wanted.target)
    assert torch.equal(cached_case.projections, case.projections)
    assert (cached_case.lesions, cached_case.xray) == (case.lesions, case.xray)


def test_the_cache_keeps_to_its_size(tmp_path):
    data = DBTVolumes(tiny.dbt(), cache=True, cache_dir=tmp_path, cache_gb=6e-5, reuse=1)
    for step in range(12):
        data.batch(step)
    sizes = [path.stat().st_size for path in tmp_path.glob("*.pt")]
    assert 0 < sum(sizes) <= 6e4 and len(sizes) < 24


def test_a_worker_can_leave_noise_and_correction_to_the_device():
    data = DBTVolumes(tiny.dbt(), xray=XRay.named("w_al"), band_rows=4, thickness_slack_mm=3)
    arrived = pickle.loads(pickle.dumps(data.pending_batch(2, None, 0))).to("cpu")
    assert arrived.inputs.corrected and torch.equal(arrived.inputs.projections, data.batch(2).inputs.projections)
