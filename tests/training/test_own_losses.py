"""A user's own loss, projector, outputs and monitored measure."""

from dataclasses import replace
from functools import partial

import pytest
import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from dbt_lightning import Projector
from dbt_lightning.errors import InputError
from dbt_lightning.models import Reconstructor
from dbt_lightning.training import DBTVolumes, LPDModule, ReconstructionModule
from dbt_lightning.training.data.batches import stack_scans
from dbt_lightning.training.data.cases import cases_of
from dbt_lightning.training.losses import WeightedLoss
from dbt_lightning.training.saving import Saver
from tests import tiny


class Constant(Reconstructor):
    """One attenuation everywhere, and one uncertainty."""

    fits_the_data = False

    def __init__(self):
        super().__init__()
        self.level, self.spread = torch.nn.Parameter(torch.tensor(0.01)), torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, scan, projector):
        ones = scan.projections.new_ones(*scan.projections.shape[:-3], *scan.geometry.volume_shape)
        return {"volume": self.level * ones, "uncertainty": 0.02 * self.spread.exp() * ones}


class Doubled(Projector):
    def forward(self, volume):
        return 2 * super().forward(volume)

    def adjoint(self, projections):
        return 2 * super().adjoint(projections)


class Loaders(LightningDataModule):
    def __init__(self, scan):
        super().__init__()
        self.scan = scan

    def train_dataloader(self):
        return DataLoader([stack_scans([self.scan], None)] * 1000, batch_size=None)

    def val_dataloader(self):
        return DataLoader([stack_scans([self.scan] * 2, None)], batch_size=None)


def projection_loss(result, scan, projector):
    return (projector(result) - scan.projections).square().mean()


def fitted(module, data, steps, *callbacks, interval=None):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    trainer = Trainer(max_steps=steps, val_check_interval=interval or steps, callbacks=list(callbacks), **quiet)
    trainer.fit(module, data)
    return trainer


@pytest.mark.parametrize(("projector", "level"), [(Projector, 0.06), (Doubled, 0.03)])
def test_a_loss_on_the_projections_needs_no_label_and_uses_the_given_projector(projector, level, tmp_path):
    scan = tiny.random_scan(tiny.fan())
    scan = replace(scan, projections=Projector(scan.geometry)(torch.full_like(scan.label, 0.06)).float(), label=None)
    module = ReconstructionModule(Constant(), projection_loss, {"lr": 0.006, "betas": (0.3, 0.99)}, projector=projector)
    saver = Saver(tmp_path, 100)
    logged = fitted(module, Loaders(scan), 60, saver, interval=20).callback_metrics
    assert module.model.level.item() == pytest.approx(level, abs=0.002)
    assert "val/psnr_db" not in logged and saver.monitor == "val/loss" and 0 < saver.best <= logged["val/loss"]
    loaded = ReconstructionModule.load_from_checkpoint(
        tmp_path / "best.ckpt", model=Constant(), weights_only=True, projector=projector
    )
    assert loaded.loss.description() == {"projection_loss": [1.0, "projection_loss"]}


def test_a_loss_sees_the_other_maps_and_any_measure_chooses_the_best(tmp_path):
    def likelihood(maps, label):
        return (maps["uncertainty"].log() + 0.5 * ((maps["volume"] - label) / maps["uncertainty"]) ** 2).mean()

    scan = tiny.random_scan(tiny.fan()).to(torch.float32)
    module = ReconstructionModule(Constant(), {"nll": likelihood}, {"lr": 0.03})
    module.model.level.requires_grad_(False).fill_(scan.label.mean())
    saver = Saver(tmp_path, 100, monitor="val/loss_nll")
    fitted(module, Loaders(scan), 60, saver, interval=20)
    assert 0.02 * module.model.spread.exp().item() == pytest.approx(scan.label.std().item(), rel=0.1)
    assert torch.load(tmp_path / "best.ckpt", weights_only=True)["global_step"] > 20  # PSNR never changes
    with pytest.raises(InputError, match="val/ssim"):
        fitted(module, Loaders(scan), 1, Saver(tmp_path, 100, monitor="val/sim", mode="max"))
    with pytest.raises(InputError, match="monitor_mode"):
        Saver(tmp_path, 100, monitor="val/auc")


def test_own_terms_add_to_built_in_ones_and_leave_out_a_bands_incomplete_voxels():
    batch, module = DBTVolumes(tiny.dbt(), band_rows=4).batch(0), ReconstructionModule(Constant())
    scaled = partial(lambda x, y, scale: scale * torch.dist(x, y), scale=3)
    module.loss = WeightedLoss({"l1": 1, "mine": (2, torch.nn.L1Loss()), "scaled": scaled, "c": (0.5, torch.dist)})
    error = (0.01 - batch.target) * batch.loss_mask
    assert not batch.loss_mask.all()
    terms = module._loss_terms(batch, module.outputs(batch.inputs))
    torch.testing.assert_close(terms["loss"], (1 / 0.05 + 2) * error.abs().mean() + 3.5 * error.norm())


def test_what_cannot_serve_as_a_loss_is_refused():
    scan = tiny.random_scan(tiny.fan()).to(torch.float32)
    for loss, words in ((torch.nn.L1Loss, "instance"), (lambda x, y, scans: x, "scans"), ("l1", "mapping")):
        with pytest.raises(InputError, match=words):
            WeightedLoss(loss)
    with pytest.raises(InputError, match="one value"):
        fitted(ReconstructionModule(Constant(), torch.nn.L1Loss(reduction="none")), Loaders(scan), 1)
    with pytest.raises(InputError, match="needs a label"):
        fitted(ReconstructionModule(Constant()), Loaders(replace(scan, label=None)), 1)


def test_a_loaded_module_never_drops_the_users_projector_in_silence(tmp_path):
    scan = tiny.random_scan(tiny.fan()).to(torch.float32)
    module = LPDModule(loss=torch.nn.L1Loss(), projector=Doubled, **tiny.SMALL["lpd"])
    fitted(module, Loaders(scan), 1).save_checkpoint(tmp_path / "x.ckpt")
    torch.testing.assert_close(
        LPDModule.load_from_checkpoint(tmp_path / "x.ckpt", projector=Doubled)(scan), module.train()(scan)
    )
    with pytest.raises(InputError, match=r"Doubled\. Give projector="):
        LPDModule.load_from_checkpoint(tmp_path / "x.ckpt")(scan)


def test_any_data_module_offers_its_cases():
    scan = tiny.random_scan(tiny.fan())
    cases = cases_of(Loaders(scan))
    assert (cases.case_count("val"), cases.case_count("test")) == (2, 0)
    assert torch.equal(cases.case("val", 1).label, scan.label)
    assert cases.cases_key(2) != cases_of(Loaders(tiny.random_scan(tiny.fan(), seed=1))).cases_key(2)
