import csv
import gc
import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
from pytorch_lightning import Trainer
from wandb.proto.wandb_internal_pb2 import Record

from dbt_lightning.training import tracking
from tests.tiny import QUICK, small

JOB = (*small("dir_dbtnet"), *QUICK)

pytestmark = pytest.mark.slow


def summary(folder):
    with Path(folder, "summary.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def records(run):
    """What the real client wrote offline: protobuf records in LevelDB's log format."""
    (path,) = Path(run).glob("wandb/offline-run-*/*.wandb")
    data, at, pending, found = path.read_bytes(), 7, b"", []
    while at + 7 <= len(data):
        if 32768 - at % 32768 < 7:
            at += 32768 - at % 32768
            continue
        length, kind = struct.unpack_from("<HB", data, at + 4)
        pending, at = pending + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # a whole record, or the last piece of one
            found.append(Record.FromString(pending))
            pending = b""
    return found


def logged_keys(found):
    return {item.key or item.nested_key[0] for record in found for item in record.history.item}


def summary_of(found):
    return {item.key: json.loads(item.value_json) for record in found for item in record.summary.update if item.key}


def test_wandb_gets_the_parent_the_baselines_and_a_refused_job_and_evaluate_takes_the_sweep(dbt, reader):
    dbt("train", *JOB, "trainer.limit_test_batches=0", "out=parent")
    words = ("init=parent", "baselines=[fbp]", "logger=wandb", "optimizer.lr=0.00123456,0.01,-1", "out=sweep")
    dbt("train", "-m", *QUICK, *words, ok=False)
    job = Path("sweep/optimizer.lr-0.01")
    means, scalars = json.loads((job / "metrics.json").read_text()), summary_of(records(job))
    for key, method in (("test", "dir_dbtnet"), ("parent", "dir_dbtnet_before"), ("baseline/fbp", "fbp")):
        assert scalars[f"{key}/psnr_db"] == pytest.approx(means[method]["psnr_db"])
    refused, tuned = records("sweep/optimizer.lr--1"), records(job)
    assert [record.exit.exit_code for record in refused if record.HasField("exit")] == [1]
    runs = [next(record.run for record in found if record.HasField("run")) for found in (refused, tuned)]
    assert runs[0].run_group == runs[1].run_group and [run.job_type for run in runs] == ["refused", "fine-tune"]

    reader.page.goto(Path("sweep/summary.html").absolute().as_uri())
    reader.page.get_by_role("link", name="lr=0.01", exact=True).click()
    assert reader.page.title().startswith("optimizer.lr=0.01: ")
    reader.page.get_by_role("link", name="All jobs").click()
    assert "before fine-tuning" in reader.page.locator("table").first.text_content()

    said = dbt("evaluate", "models=[fbp]", "checkpoints=[sweep]", "cases=1", "validation_cases=0", "out=e")
    assert set(json.loads(Path("e/metrics.json").read_text())) == {"fbp", "lr=0.00123", "lr=0.01"}
    assert "optimizer.lr--1" in said.err


def test_a_two_by_two_sweep_leaves_four_runs_in_wandb_and_in_the_summary(dbt):
    words = (
        "train",
        "-m",
        *JOB,
        "logger=wandb",
        "trainer.log_every_n_steps=1",
        "geometry=mammo890i,dbtor_fan",
        "loss=mse,l1",
        "out=sweep",
    )
    assert "wandb sync" in dbt(*words).out
    rows = summary("sweep")
    assert {(row["geometry"], row["loss"]) for row in rows} == {
        (g, x) for g in ("mammo890i", "dbtor_fan") for x in ("mse", "l1")
    }
    assert [(row["cases"], row["rank"]) for row in rows] == [("A", "1"), ("A", "2"), ("B", "1"), ("B", "2")]
    assert rows[0]["geometry"] == rows[1]["geometry"] and float(rows[0]["val_psnr_db"]) >= float(rows[1]["val_psnr_db"])
    assert Path("sweep/summary.html").read_text(encoding="utf-8").count("<img") == 2 + 2 + 4  # pairs, keys, jobs
    runs = []
    for row in rows:
        found = records(Path("sweep", row["folder"]))
        runs.append(next(record.run for record in found if record.HasField("run")))
        settings = {item.key: json.loads(item.value_json) for item in runs[-1].config.update}
        assert settings["loss"]["name"] == row["loss"] and row["loss"] in runs[-1].display_name
        assert {"train/loss", "val/psnr_db", "speed/samples_per_s", "val/slices", "comparison"} <= logged_keys(found)
        assert {"train/gradient_norm", "cases", "lesions", "test/slices"} <= logged_keys(found)
        assert summary_of(found)["parameters"] == int(row["parameters"]) > 0 and runs[-1].job_type == "train"
        assert f"loss={row['loss']}" in Path("sweep", row["folder"], "report.html").read_text().split("</title>")[0]
        assert "best.ckpt" in [entry.path for record in found for entry in record.artifact.manifest.contents]
    assert len({run.run_id for run in runs}) == 4 and len({run.run_group for run in runs}) == 1

    written = {path: path.stat().st_mtime_ns for path in Path("sweep").glob("*/checkpoints/*")}
    assert dbt(*words).out.count("skipped") == 4
    assert written == {path: path.stat().st_mtime_ns for path in written}


def test_a_failed_job_is_recorded_and_a_broken_one_resumed(dbt):
    words = ("train", "-m", *JOB, "model.iterations=0,1,2", "out=sweep")
    assert "1 of the jobs failed" in dbt(*words, ok=False).err
    rows = summary("sweep")
    assert [row["status"] for row in rows] == ["finished", "finished", "failed"] and "iterations" in rows[2]["error"]
    state = Path("sweep/model.iterations-2/run.json")
    state.write_text(state.read_text().replace("finished", "running"))
    outcome = dbt(*words, ok=False)
    assert outcome.out.count("skipped") == 1 and "Going on from" in outcome.out
    assert summary("sweep")[:2] == rows[:2]
    assert "other settings" in dbt(*words, "seed=1", ok=False).err


def test_a_sweep_keeps_nothing_of_its_finished_jobs(dbt):
    def alive():
        gc.collect()
        return sum(type(thing) is Trainer for thing in gc.get_objects())

    before = alive()
    dbt("train", "-m", *JOB, "trainer.limit_test_batches=0", "seed=range(4)", "out=sweep")
    assert len(summary("sweep")) == 4 and alive() <= before + 1


def test_optuna_gets_the_validation_score(dbt):
    pytest.importorskip("optuna")
    dbt("train", "-m", *JOB, "search=optuna", "hydra.sweeper.n_trials=3", "trainer.limit_test_batches=0", "out=sweep")
    rows = summary("sweep")
    assert len({row["optimizer.lr"] for row in rows}) == 3
    assert rows[0]["optimizer.lr"] in Path("sweep/.launcher/optimization_results.yaml").read_text()


@pytest.mark.parametrize("launcher", ["local", "joblib"])
def test_a_sweep_runs_through_a_launcher(dbt, launcher):
    pytest.importorskip("submitit")
    dbt("train", "-m", *JOB, f"launcher={launcher}", "trainer.limit_test_batches=0", "seed=0,1", "out=sweep")
    assert [row["status"] for row in summary("sweep")] == ["finished"] * 2


def test_the_slurm_script_asks_for_a_task_a_rank_and_for_warning(tmp_path):
    pytest.importorskip("submitit")
    for name in ("sbatch", "srun"):  # a cluster that refuses every job
        (tmp_path / name).write_text(f'#!/bin/sh\ncp "$1" "{tmp_path}/submitted.sh"\nexit 1\n')
        (tmp_path / name).chmod(0o755)
    words = [
        "train",
        "-m",
        "launcher=slurm",
        "trainer=ddp",
        "trainer.devices=4",
        "trainer.num_nodes=2",
        "hydra.launcher.partition=gpu",
        "seed=0,1",
        "out=sweep",
    ]
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    outcome = subprocess.run(
        [sys.executable, "-m", "dbt_lightning", *words], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert outcome.returncode and "Traceback" not in outcome.stderr
    assert "Slurm refused the jobs" in outcome.stderr
    script = (tmp_path / "submitted.sh").read_text()
    for line in (
        "--nodes=2",
        "--ntasks-per-node=4",
        "--gpus-per-node=4",
        "--partition=gpu",
        "--signal=USR2@120",
        "--array=0-1",
    ):
        assert f"#SBATCH {line}" in script


@pytest.mark.parametrize("broken", ["init", "log"])
def test_a_wandb_failure_does_not_end_training(dbt, monkeypatch, broken):
    def fail(*_, **__):
        raise RuntimeError("out of order")

    monkeypatch.setattr(wandb if broken == "init" else wandb.Run, broken, fail)
    assert "Training goes on" in dbt("train", *JOB, "logger=wandb", "out=run").err
    assert Path("run/metrics.json").exists()


@pytest.mark.parametrize("opted_in", [False, True])
def test_images_of_a_users_scans_are_logged_only_if_they_opt_in(dbt, opted_in):
    for seed in range(3):
        dbt("simulate", "geometry.binning=32", f"seed={seed}", f"out=Jane Doe/Doe{seed}.h5")
    dbt(
        "train",
        *JOB,
        "data=scan_folder",
        "data.folder=Jane Doe",
        "geometry.binning=1",
        "logger=wandb",
        f"logger.upload_user_images={opted_in}",
        "out=run",
    )
    assert ("val/slices" in logged_keys(records("run"))) == opted_in
    for path in (*Path("run").glob("wandb/offline*/*.wandb"), *Path("run/checkpoints").iterdir()):
        assert b"Jane Doe" not in path.read_bytes()


def test_a_logged_in_user_resumes_the_same_run(dbt, monkeypatch):
    asked, real = [], wandb.init
    monkeypatch.setattr(
        wandb, "init", lambda **options: asked.append(options) or real(**options | {"mode": "offline", "resume": None})
    )
    monkeypatch.setattr(tracking, "_logged_in", lambda: True)
    monkeypatch.setattr(tracking, "_mode_of", lambda settings: "online")
    dbt("train", *JOB, "logger=wandb", "out=run")
    dbt("train", "resume=run", "trainer.max_steps=5")
    assert [(options["mode"], options["resume"], options["id"]) for options in asked] == [
        ("online", "allow", asked[0]["id"])
    ] * 2


def test_without_a_login_wandb_is_offline(monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert tracking.Tracker(tmp_path, "id", "name", None, {}).mode == "offline"
    (tmp_path / ".netrc").write_text("machine api.wandb.ai login user password key")
    assert tracking.Tracker(tmp_path, "id", "name", None, {}).mode == "online"
