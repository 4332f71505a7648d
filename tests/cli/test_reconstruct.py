import csv
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from matplotlib.image import imread
from scipy import ndimage
from skimage.filters import threshold_otsu

from dbt_lightning.io import read_scan

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def scan(dbt):
    dbt("simulate", "geometry.binning=16", "photons=500", "detector=indirect", "out=scan.h5")
    return "scan=scan.h5"


def test_a_simulated_scan_reconstructs_with_a_preview_and_a_residual(dbt, scan):
    outcome = dbt("reconstruct", scan, "model=mltr", "out=v.npy")
    volume = np.load("v.npy")
    with h5py.File("scan.h5") as file:
        label = file["label"][()]
    assert volume.dtype == np.float32 and np.linalg.norm(volume - label) < 0.45 * np.linalg.norm(label)
    assert float(re.search(r"‖b‖ = ([\d.]+)%", outcome.out)[1]) < 5 and "warning" not in outcome.err
    assert imread("v.png").std() > 0.1
    assert "overwrite=true" in dbt("reconstruct", scan, "model=fbp", "out=v.npy", ok=False).err
    assert "‖b‖" not in dbt("reconstruct", scan, "model=fbp", "out=v.npy", "overwrite=true").out
    assert read_scan(Path("scan.h5")).detector.blur_sigma_pixels == 0.7


def test_the_seed_settles_a_scan_and_views_can_be_left_out(dbt):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        dbt(
            "simulate",
            "geometry=ge_gen2",
            "geometry.keep_views=9",
            "geometry.binning=64",
            f"seed={seed}",
            f"out={name}.h5",
        )
    a, b, c = (read_scan(Path(f"{name}.h5")) for name in "abc")
    assert torch.equal(a.projections, b.projections) and not torch.equal(a.projections, c.projections)
    np.testing.assert_allclose(a.geometry.angles_deg, np.arange(-12, 13, 3), atol=1e-6)


def test_a_network_starts_an_iterative_method_and_iterations_are_saved(dbt, scan):
    outcome = dbt(
        "reconstruct",
        scan,
        "model=mltr",
        "model.iterations=6",
        f"init={STORED / 'run_v1'}",
        "save_iterations=[2,6]",
        "out=v.npy",
    )
    assert "own voxel size" in outcome.out
    np.testing.assert_array_equal(np.load("v_iteration_6.npy"), np.load("v.npy"))
    assert not np.array_equal(np.load("v_iteration_2.npy"), np.load("v.npy"))
    with Path("v_iterations.csv").open(encoding="utf-8-sig") as file:
        likelihood = [float(row["log_likelihood"]) for row in csv.DictReader(file)]
    assert len(likelihood) == 6 and likelihood == sorted(likelihood) and Path("v_iterations.png").exists()
    assert (
        "own voxel size"
        not in dbt("reconstruct", scan, f"checkpoint={STORED / 'run_v1'}", "native=true", "out=w.npy").out
    )


def test_dbcn_dngan_names_the_shipped_denoiser_that_it_picks(dbt, scan):
    assert (
        "The denoiser is pretrained:dngan"
        in dbt("reconstruct", scan, "model=dbcn_dngan", "detector.readout_photons=4", "out=v.npy").out
    )


def test_many_scans_go_on_past_a_bad_one(dbt, scan):
    Path("empty.h5").touch()
    Path("third one.h5").write_bytes(Path("scan.h5").read_bytes())
    outcome = dbt("reconstruct", "scan=[scan.h5,empty.h5,third one.h5]", "model=sart", "out=volumes", ok=False)
    assert "1 of 3 scans failed" in outcome.err and "empty.h5" in outcome.err
    assert sorted(path.name for path in Path("volumes").glob("*.npy")) == ["scan.npy", "third one.npy"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model.iterations=3"], "Choose a method"),
        (["model=unet"], "checkpoint"),
        (["model=dbtor"], "checkpoint"),
        (["model=fbp", f"init={STORED / 'run_v1'}"], "iterative"),
        (["model=mltr", f"checkpoint={STORED / 'run_v1'}"], "init="),
        (["checkpoint=scan.h5"], "not a checkpoint"),
        (["checkpoint=pretrained:dngn"], "dngan"),
        (["model=mltr", "out=v.xyz"], ".npy"),
        (["model=mltr", "memory_gb=0.01"], "memory_gb"),
        (["model=mltr", "device=abacus"], "device"),
    ],
)
def test_mistakes_get_a_message_and_leave_nothing(dbt, scan, words, message):
    assert message in dbt("reconstruct", scan, *words, ok=False).err
    assert [path.name for path in Path().iterdir()] == ["scan.h5"]


class Trap:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_opening_a_checkpoint_runs_none_of_its_code(dbt, scan):
    contents = torch.load(STORED / "run_v1/checkpoints/best.ckpt", weights_only=True)
    ours = contents["dbt_lightning"]
    cases = {
        "Python objects": contents | {"extra": Trap()},
        "not built in": contents | {"dbt_lightning": ours | {"model": "os.mkdir", "settings": {"path": "ran"}}},
        "_target_": contents | {"dbt_lightning": ours | {"settings": {"_target_": "os.mkdir", "path": "ran"}}},
        "larger network": contents | {"dbt_lightning": ours | {"settings": ours["settings"] | {"filters": 10**5}}},
        "Upgrade": contents | {"dbt_lightning": ours | {"format_version": 99}},
    }
    for message, changed in cases.items():
        torch.save(changed, "x.ckpt")
        assert message in dbt("reconstruct", scan, "checkpoint=x.ckpt", ok=False).err
    assert not Path("ran").exists()


def test_the_fda_lesion_is_in_focus_and_reversed_angles_are_refused(dbt, shared_data):
    fda = (f"scan={shared_data / 'fda_dbt/proj_noi.mat'}", "geometry=fda_dbt")
    assert "warning" not in dbt("reconstruct", *fda, "model=mltr", "out=v.npy").err
    volume = np.load("v.npy")
    matched = ndimage.uniform_filter(volume, (5, 15, 15))  # the lesion's own size
    assert np.abs(np.subtract(np.unravel_index(matched.argmax(), volume.shape), (29, 77, 251))).max() <= 1
    backward = "geometry.first_angle_deg=-15", "geometry.last_angle_deg=15"
    assert "reverse" in dbt("reconstruct", *fda, "model=fbp", *backward, "out=w.npy", ok=False).err
    assert not Path("w.npy").exists()


def test_victre_is_scanned_as_it_is(dbt, shared_data):
    dbt("simulate", f"phantom={shared_data / 'victre/pc_1_crop.mhd'}", "geometry.binning=16", "out=scan.h5")
    scan = read_scan(Path("scan.h5"))
    assert 48 < scan.thickness_mm < 51
    assert scan.label[0].max() > 0 and scan.label[:, 0].max() > 0.07


@pytest.mark.slow
def test_tv_beats_plain_sirt_on_the_helsinki_disc(dbt, shared_data):
    dbt("reconstruct", f"scan={shared_data / 'htc2022/ta_60deg.mat'}", "model=tv", "geometry.binning=2", "out=v.npy")
    image, truth = (
        np.kron(np.load("v.npy")[:, 0], np.ones((2, 2))),
        imread(shared_data / "htc2022/ta_truth.png").reshape(512, 512, -1)[..., 0] > 0.5,
    )
    assert np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel())[0, 1] > 0.64  # Matthews' correlation
