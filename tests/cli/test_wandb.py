"""The real W&B client, against a stand-in for its server."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import wandb
import yaml
from click.testing import CliRunner
from wandb.cli.cli import cli

from dbt_lightning import train
from dbt_lightning.training.tracking import Tracker
from tests import tiny, wandb_server

JOB = (*tiny.small("dir_dbtnet"), *tiny.QUICK, "logger=wandb", "trainer.limit_test_batches=0")
EXAMPLE = Path(__file__).parents[2] / "examples/wandb_sweep.yaml"

pytestmark = pytest.mark.slow


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A user who ran `wandb login --host`, and has no W&B setting in the environment."""
    wandb.teardown()
    server, before = wandb_server.Server(), dict(os.environ)
    monkeypatch.chdir(tmp_path)
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL"):
        os.environ.pop(name, None)
    os.environ.update(WANDB_CONFIG_DIR=str(tmp_path / "config"), NETRC=str(tmp_path / "netrc"))
    Path("config").mkdir()
    Path("config/settings").write_text(f"[default]\nbase_url = {server.url}\n")
    Path("netrc").write_text(f"machine 127.0.0.1:{server.server_port} login user password {wandb_server.KEY}\n")
    yield server
    wandb.teardown()
    server.shutdown()
    server.server_close()
    os.environ.clear()
    os.environ.update(before)


def run_wandb(*words):
    outcome = CliRunner().invoke(cli, words)
    assert outcome.exit_code == 0, outcome.output
    wandb.teardown()


@pytest.mark.parametrize("how", ["offline", "disabled", "setup"])
def test_an_opt_out_keeps_a_logged_in_user_off_the_network(server, how):
    os.environ.update(WANDB_API_KEY=wandb_server.KEY, WANDB_BASE_URL=server.url)
    Path("wandb").mkdir()
    wandb.setup(wandb.Settings(mode="offline")) if how == "setup" else run_wandb(how)
    tracker = Tracker(Path(), "id", "name", None, {})
    tracker.start()
    tracker.finish(failed=False)
    assert not server.requests and bool(list(Path("wandb").glob("offline-run-*"))) == (how != "disabled")


def test_a_login_counts_only_for_its_own_host(server):
    assert Tracker(Path(), "id", "name", None, {}).mode == "online"
    Path("netrc").write_text(f"machine api.wandb.ai login user password {wandb_server.KEY}\n")
    assert Tracker(Path(), "id", "name", None, {}).mode == "offline"
    assert not server.requests


def test_a_runs_artifact_serves_as_a_checkpoint(dbt, server):
    os.environ["WANDB_PROJECT"] = "study"
    name = dbt("train", *JOB, "out=run").out.split("The best checkpoint is ")[1].split()[0]
    (run_id,) = server.runs
    assert name == f"wandb:team/study/model-{run_id}:best" and "val/psnr_db" in server.runs[run_id]["lines"]
    scan = Path(__file__).parents[1] / "stored/scan_v1.h5"
    for out, checkpoint in (("a.npy", "run"), ("b.npy", name.removeprefix("wandb:"))):
        dbt("reconstruct", f"scan={scan}", f"checkpoint={checkpoint}", f"out={out}")
    np.testing.assert_array_equal(np.load("a.npy"), np.load("b.npy"))
    dbt("train", *tiny.QUICK, "trainer.limit_test_batches=0", f"init={name}", "out=tuned")
    assert Path("tuned/checkpoints/parent.ckpt").read_bytes() == Path("run/checkpoints/best.ckpt").read_bytes()

    assert "not found" in dbt("train", "init=wandb:team/study/model-x:best", ok=False).err
    Path("netrc").unlink()
    assert "not logged in" in dbt("train", f"init={name}", ok=False).err


def test_the_shipped_sweep_runs_under_an_agent(dbt, server):
    sweep = yaml.safe_load(EXAMPLE.read_text())
    sweep["command"][1:2] = [sys.executable, "-m", "dbt_lightning"]
    sweep["command"][-1:-1] = JOB
    Path("sweep.yaml").write_text(yaml.safe_dump(sweep))
    run_wandb("sweep", "--project", "study", "sweep.yaml")
    values = {"optimizer.lr": 1e-05, "loss": "l1", "data.band_rows": None}
    assert set(values) == set(sweep["parameters"])
    arguments = {key: {"value": value} for key, value in values.items()}
    server.trials.append({"type": "run", "run_id": "trial1", "program": sweep["program"], "args": arguments})
    agent = [sys.executable, "-m", "wandb", "agent", "--count", "1", "team/study/sweep1"]
    outcome = subprocess.run(agent, capture_output=True, text=True, timeout=300)
    folder = Path("runs/wandb_sweep/trial1")
    assert (folder / "metrics.json").exists(), outcome
    assert json.loads((folder / "run.json").read_text())["id"] == "trial1"
    assert yaml.safe_load((folder / "config.yaml").read_text())["data"]["band_rows"] is None
    assert server.runs["trial1"]["sweep"] == "sweep1" and sweep["metric"]["name"] in server.runs["trial1"]["lines"]

    for name in [name for name in os.environ if name in ("WANDB_PROJECT", "WANDB_ENTITY", "WANDB_SWEEP_ID")]:
        del os.environ[name]  # which `wandb sweep` left
    dbt("train", f"resume={folder}", "trainer.max_steps=4")
    assert [(name, run["project"]) for name, run in server.runs.items()] == [("trial1", "study")]


def test_a_trial_that_is_refused_gets_a_failed_run(dbt, server):
    os.environ.update(WANDB_SWEEP_ID="sweep1", WANDB_RUN_ID="trial3", WANDB_PROJECT="study")
    dbt("train", *tiny.QUICK, "model.no_such_key=1", ok=False)
    assert not server.requests  # since that has logger=none
    assert "no_such_key" in dbt("train", "model.no_such_key=1", ok=False).err
    assert '"exitcode":1' in server.runs["trial3"]["lines"].replace(" ", "")


def test_a_function_under_an_agent_logs_to_the_run_that_it_opened(server):
    os.environ.update(WANDB_SWEEP_ID="sweep1", WANDB_RUN_ID="trial2", WANDB_PROJECT="study")
    with wandb.init() as opened:
        keys = {"baselines": [], "max_steps": 1, "data": {"val_cases": 1}, "trainer": {"limit_test_batches": 0}}
        run = train({"name": "dir_dbtnet", **tiny.SMALL["dir_dbtnet"]}, tiny.dbt(), out="sweep", **keys)
        opened.log({"mine": 1})
    assert run.path.parts[-2:] == ("sweep", "trial2")
    assert all(key in server.runs["trial2"]["lines"] for key in ("mine", "val/best_psnr_db"))


def test_an_agents_values_are_read_as_python_wrote_them(dbt, monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "trial")
    given = {"init": None, "callbacks": None, "baselines": ["fbp"], "optimizer": {"name": "adam", "lr": 1e-5}}
    given |= {"model.bf16": False, "out": "a b"}
    values = yaml.safe_load(dbt("train", "--cfg", "job", *(f"{key}={value}" for key, value in given.items())).out)
    assert [values[key] for key in ("init", "callbacks", "baselines")] == [None, {}, ["fbp"]]
    assert (values["optimizer"]["algorithm"], values["optimizer"]["lr"]) == ("adam", 1e-5)
    assert values["model"]["bf16"] is False and Path(values["out"]) == Path("a b/trial")
    assert "Leave out -m" in dbt("train", "-m", "seed=0,1", ok=False).err
