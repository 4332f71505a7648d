"""Files that earlier releases wrote. They are never made again: a new format version adds its own beside them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from dbt_lightning.io import read_scan
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Detector, Lesion
from dbt_lightning.xray import XRay

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("version", [2, 3])
def test_a_scan_file_opens_with_all_that_it_holds(version):
    path, has_more = STORED / f"scan_v{version}.h5", version == 3
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == version
    scan = read_scan(path)
    assert scan.projections.flatten().tolist() == [n / 32 for n in range(24)]
    assert scan.label.flatten().tolist() == [n / 128 for n in range(12)]
    assert (~scan.valid).nonzero().tolist() == [[1, 0, 2]]
    assert scan.blank_counts.flatten().tolist() == [1000, 2000, 3000]
    assert (scan.thickness_mm, scan.corrected, scan.positioning) == (2, True, Positioning("L", "MLO", -45))
    assert scan.xray == XRay(anode="W", filter="Rh", filter_mm=0.05, kvp=29, grid=False if has_more else None)
    assert scan.detector == Detector(0.7, 3, ((0, 1), (5, 0.2)), *(0.03, 0.3, 0.2) * has_more)
    assert scan.lesions == (Lesion("mass", (1, 1, 0), (0.5, 0.5, 0.5), *("spiculated", 7, True, 0.08) * has_more),)
    assert scan.warnings == ("The blank counts were estimated.",) * has_more
    np.testing.assert_allclose(scan.geometry.angles_deg, [-20, 0, 20], atol=1e-6)


def test_a_version_1_checkpoint_gives_the_volume_that_it_gave(dbt):
    dbt(
        "reconstruct",
        f"scan={STORED / 'scan_v1.h5'}",
        f"checkpoint={STORED / 'run_v1'}",
        "model.bf16=false",
        "native=true",
        "out=v.npy",
    )
    np.testing.assert_allclose(np.load("v.npy"), np.load(STORED / "run_v1_of_scan_v1.npy"), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("run", ["run_v1", "run_universal"])
def test_a_version_1_run_folder_goes_on(dbt, run):
    shutil.copytree(STORED / run, "run")
    assert "Going on from" in dbt("train", "resume=run", "trainer.max_steps=5").out
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 5
    assert json.loads(Path("run/run.json").read_text())["status"] == "finished"
