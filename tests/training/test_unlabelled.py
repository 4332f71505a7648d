"""Training on a folder of scans that have no labels, each with its own geometry."""

import csv
from dataclasses import replace

import pytest
import torch

import dbt_lightning as api
from dbt_lightning.io import write_scan
from dbt_lightning.models import REDCNN
from dbt_lightning.training import ReconstructionModule, ScanFolder

ARC = {"views": 9, "gap_mm": 20, "detector_shape": [40, 80], "pixel_mm": [1.8, 1.8], "voxel_mm": [3, 1.8, 1.8]}
ORBIT = {
    "source_to_detector_mm": 600, "pivot_mm": 150, "gap_mm": None, "detector_turn": 1, "views": 64,
    "first_angle_deg": 0, "last_angle_deg": 354.375, "detector_shape": [1, 64], "pixel_mm": [4, 4],
    "volume_shape": [48, 1, 48], "voxel_mm": [3.5, 3.5, 3.5], "half_cone": False,
}  # fmt: skip
BRIEF = {"logger": "csv", "baselines": ["fbp"]}


def exams(folder, geometries, photons):
    for seed, geometry in enumerate(geometries):
        write_scan(folder / f"{seed}.h5", replace(api.simulate(geometry, seed=seed, photons=photons), label=None))
    return {"name": "scan_folder", "folder": str(folder)}


@pytest.fixture(scope="module")
def dbt_exams(tmp_path_factory):
    return exams(tmp_path_factory.mktemp("exams"), [ARC | {"views": 9 + n} for n in range(3)], 2e4)


@pytest.mark.parametrize("loss", ["view_split", "dose_split"])
@pytest.mark.slow
def test_a_denoiser_learns_from_noisy_scans_alone(loss, tmp_path):
    data = ScanFolder(folder=exams(tmp_path, [ORBIT] * 4, 200)["folder"], batch_size=4, patch=24)
    data.source.split_by, _ = loss, torch.manual_seed(0)
    module = ReconstructionModule(REDCNN(1, 2, 8, bf16=False), {loss: 1})
    optimizer = torch.optim.Adam(module.parameters(), 0.01)
    for step in range(50):
        optimizer.zero_grad()
        module._loss_terms(data.batch(step, module.model), {})["loss"].backward()
        optimizer.step()
    scan = api.simulate(ORBIT, seed=9, photons=200)
    tissue = scan.label > 0.02
    fbp, learned = (api.reconstruct(scan, method) - scan.label for method in ("fbp", module.model))
    assert learned[tissue].square().mean() < 0.5 * fbp[tissue].square().mean()


@pytest.mark.slow
def test_fine_tuning_mixes_in_simulations_and_reports_by_held_out_data(dbt_exams, tmp_path):
    keys = {"init": "pretrained:universal2", "data": dbt_exams, "loss": "view_split", "max_steps": 2}
    run = api.train(out=tmp_path / "run", trainer={"log_every_n_steps": 1}, **keys, **BRIEF)
    with next((tmp_path / "run").glob("csv/*/metrics.csv")).open() as file:
        assert {"train/loss", "train/simulated_loss", "val/loss", "val/simulated_psnr_db"} <= set(
            next(csv.reader(file))
        )
    found = run.metrics["universal2"]
    assert 0 < found["held_out_error"] < 0.1
    assert 5 < found["mass_recovered_percent"] < 120
    assert "Held-out error" in (tmp_path / "run/report.html").read_text()


@pytest.mark.parametrize("model", ["model=dbtor_x model.iterations=1", "model=unet model.filters=2 model.depth=2"])
def test_any_family_trains_and_a_label_loss_says_what_to_use(model, dbt_exams, dbt):
    words = "train", *model.split(), "data=scan_folder", f"data.folder={dbt_exams['folder']}", "logger=none"
    dbt(*words, "loss=dose_split", "trainer.max_steps=2", "baselines=[]", "out=run")
    assert next(iter(api.Run("run").metrics.values()))["held_out_error"] > 0
    assert "loss=view_split" in dbt(*words, "loss=mse", "out=other", ok=False).err
