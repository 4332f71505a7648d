"""Files that earlier releases wrote. They are never made again: a new format version adds its own beside them."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.io import read_scan
from dbt_lightning.models import Universal2, load_model
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Detector, Lesion
from dbt_lightning.training import ReconstructionModule
from dbt_lightning.xray import XRay
from tests import tiny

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


@pytest.mark.parametrize("opened", [load_model, lambda path: ReconstructionModule.load_from_checkpoint(path).model])
def test_a_universal_checkpoint_keeps_its_weights_and_gets_the_shipped_fine_stage(opened, caplog):
    path = STORED / "run_universal/checkpoints/best.ckpt"
    model, stored = opened(path), torch.load(path, weights_only=True)["state_dict"]
    assert type(model) is Universal2 and "now runs as universal2" in caplog.text
    first, *others = model.coarse.state_dict().values()
    assert not first[:, -1].any()
    torch.testing.assert_close([first[:, :-1], *others], list(stored.values()), rtol=0, atol=0)
    torch.testing.assert_close(model.fine.state_dict(), load_model("pretrained:universal2").fine.state_dict())


def test_a_universal_run_reconstructs():
    scan = api.simulate(tiny.dbt())
    volume = api.reconstruct(scan, STORED / "run_universal")
    assert (api.Projector(scan.geometry)(volume) - scan.projections).norm() < 0.15 * scan.projections.norm()
    assert volume.maps["uncertainty"].any()


def test_the_withdrawn_model_names_its_successor():
    with pytest.raises(InputError, match=r"no longer shipped.*Use pretrained:universal2"):
        load_model("pretrained:universal")
