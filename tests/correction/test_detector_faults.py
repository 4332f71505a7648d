"""Faults that are found by comparison: with a pixel's neighbours, or with the other flats and darks."""

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner

KEYS = {
    "source_to_detector_mm": 700, "pivot_mm": 0, "gap_mm": 22, "views": 9, "first_angle_deg": -7.5,
    "last_angle_deg": 7.5, "detector_shape": [48, 320], "pixel_mm": [0.14, 0.14],
}  # fmt: skip


@pytest.fixture(scope="module")
def integrals():
    """A slab with calcifications on the support, where they move least, and a calcified vessel along the rows."""
    geometry = Scanner(**KEYS).build(thickness_mm=30)
    volume = torch.zeros(geometry.volume_shape)
    volume[..., 80:240] = 0.055
    volume[0, 10, 150], volume[0, 14:17, 170:173], volume[0, 36, 110:210] = 1.5, 1.5, 0.5
    return api.Projector(geometry)(volume).numpy()


def exposures(integrals, photons=3000, seed=0):
    rng = np.random.default_rng(seed)
    air = photons * rng.normal(1, 0.02, integrals.shape[1:])
    darks = rng.normal(100, 2, (5, *air.shape))
    return {
        "data": rng.poisson(air * np.exp(-integrals)) + 100,
        "flat": rng.poisson(air, darks.shape) + 100,
        "dark": darks,
    }


def read(arrays, folder):
    np.savez(folder / "scan.npz", **arrays)
    return api.read_scan(folder / "scan.npz", KEYS, thickness_mm=30, xray="ideal")


@pytest.mark.parametrize("photons", [200, 3000, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_a_clean_scan_keeps_its_calcifications(photons, seed, integrals, tmp_path):
    arrays = exposures(integrals, photons, seed)
    scan, dark = read(arrays, tmp_path), arrays["dark"].mean(0)
    assert not scan.warnings
    wanted = np.log((arrays["flat"].mean(0) - dark) / (arrays["data"] - dark))
    np.testing.assert_allclose(scan.projections, wanted, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "where", "gain", "offset", "said"),
    [
        ("data", np.s_[:, 24, 160], 0, 150, "1 stuck"),
        ("data", np.s_[:, 24, 160], 0.7, 0, "1 stuck"),
        ("data", np.s_[:, 24:26, 160:162], 1.5, 0, "4 stuck"),
        ("data", np.s_[:, :, 130], 0, 4000, "48 stuck"),
        ("data", np.s_[:, 25], 0.8, 0, "320 stuck"),
        ("flat", np.s_[2, 24:26, 160:162], 0, 16383, "4 reading(s) in the flats"),
        ("flat", np.s_[4], 0, 100, "1 of the 5 images in the flats"),
        ("dark", np.s_[0], 1, 3000, "1 of the 5 images in the darks"),
    ],
)
def test_a_fault_is_named_and_leaves_only_noise(name, where, gain, offset, said, integrals, tmp_path):
    arrays = exposures(integrals)
    arrays[name][where] = gain * arrays[name][where] + offset
    scan = read(arrays, tmp_path)
    assert any(said in warning for warning in scan.warnings), scan.warnings
    error = scan.projections.numpy().mean(0) - integrals.mean(0)
    assert np.abs(error[20:30]).max() < 0.08 and abs(error.mean()) < 0.005


def test_flats_without_a_majority_are_refused(integrals, tmp_path):
    arrays = exposures(integrals)
    arrays["flat"] = np.concatenate([arrays["flat"][:2], arrays["dark"][:2]])
    with pytest.raises(InputError, match="disagree"):
        read(arrays, tmp_path)
