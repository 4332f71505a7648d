"""Every family goes on from a checkpoint exactly as if it had not stopped, and samplers spare the cache."""

import pytest
import torch
from pytorch_lightning import Trainer, seed_everything

from dbt_lightning.models.names import built_in_class
from dbt_lightning.training import CoronalSlices, DBTVolumes, ReconstructionModule
from dbt_lightning.training.data import discs, sampler, simulation
from tests import tiny

SETTINGS = tiny.SMALL | {
    "universal2": {"rounds": 1, "widths": [4, 4], "fine_widths": [4, 4, 4]},
    "disc_net": {"filters": 4, "data_steps": 2},
}


def data_for(name):
    if name == "disc_net":
        return discs.AcrylicDiscs(tiny.helsinki(90).binned(4), visits=9, batch_size=1)
    return CoronalSlices(tiny.fan()) if name in ("dbtor", "lpd", "arc_net") else DBTVolumes(tiny.dbt(), batch_size=1)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_resumed_run_ends_with_the_same_weights(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sampler, "_VISIT_STEPS", 1)  # so that DiscNet meets its unfinished batch again after the break

    def fitted(steps, checkpoint=None):
        seed_everything(0, verbose=False)
        loss = {"l1": 1, "adversarial": 0.1} if name == "dngan" else None
        module = ReconstructionModule(
            built_in_class(name)(**SETTINGS[name]), loss, {"schedule": "step", "warmup_steps": 0}
        )
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
        trainer = Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", **quiet)
        trainer.fit(module, data_for(name), ckpt_path=checkpoint, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return module.state_dict()

    wanted, _ = fitted(4), fitted(2)
    torch.testing.assert_close(fitted(4, tmp_path / "2.ckpt"), wanted, rtol=0, atol=0)


def test_large_cases_are_made_once_for_many_patches(monkeypatch):
    monkeypatch.setattr(simulation, "_WHOLE_VOXELS", 0)
    data, made = DBTVolumes(tiny.dbt(rows=30), band_rows=12, patch=4, batch_size=8, reuse=20), []
    data.source.clean = lambda draw, clean=data.source.clean: made.append(draw) or clean(draw)
    model = built_in_class("red_cnn")(**tiny.SMALL["red_cnn"])
    patches = torch.cat([data.batch(step, model).inputs for step in range(32)])
    assert len(made) == 8 and len(patches.unique(dim=0)) > 100


@pytest.mark.parametrize("is_large", [False, True])
def test_a_band_comes_with_its_whole_breast_for_a_model_that_needs_it(is_large, monkeypatch):
    monkeypatch.setattr(simulation, "_WHOLE_VOXELS", 0 if is_large else 2**30)
    geometry = tiny.dbt(12, rows=40, cols=60, pixel=0.6)
    model = built_in_class("universal2")(**SETTINGS["universal2"])
    scans = DBTVolumes(geometry, band_rows=8, batch_size=2).batch(0, model).inputs.unbind()
    wanted = DBTVolumes(geometry, batch_size=2).batch(0).inputs.unbind()
    for scan, whole in zip(scans, wanted, strict=True):
        assert scan.geometry.detector_shape[0] == 8 and scan.whole.geometry == geometry.binned(2)
        assert (scan.whole.projections - whole.binned(2).projections).abs().mean() < 0.02
