"""Files that earlier releases wrote. They are never made again: a new format version adds its own beside them."""

import json
import shutil
from pathlib import Path

import numpy as np
import torch

STORED = Path(__file__).parent / "stored"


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


def test_a_version_1_run_folder_goes_on(dbt):
    shutil.copytree(STORED / "run_v1", "run")
    assert "Going on from" in dbt("train", "resume=run", "trainer.max_steps=5").out
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 5
    assert json.loads(Path("run/run.json").read_text())["status"] == "finished"
