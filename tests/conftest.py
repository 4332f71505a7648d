"""Fixtures for all tests."""

import logging
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["WANDB__DISABLE_STATS"] = os.environ["WANDB__DISABLE_MACHINE_INFO"] = "true"  # they may probe a cloud host
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # the workers already fill the cores

DATA = Path(os.environ.get("DBT_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public third-party data (fda_dbt, htc2022, victre), which is not part of this repository."""
    if not DATA.is_dir():
        pytest.skip("the third-party test data is absent; set DBT_TEST_DATA to its folder")
    return DATA


@pytest.fixture
def reader():
    """A browser, with the means to work a page's viewer."""
    from tests.browser import open_reader

    with open_reader() as opened:
        yield opened


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    for name in ("DBT_CACHE_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        os.environ[name] = str(home / name.lower())


@pytest.fixture(autouse=True)
def library_messages_reach_caplog():
    log = logging.getLogger("dbt_lightning")
    log.handlers.clear()
    log.setLevel(logging.INFO)
    log.propagate = True


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def dbt(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, in a scratch folder.

    It must succeed unless `ok=False`, then it must fail.
    """
    from dbt_lightning.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, ok=True):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
        outcome = Outcome(code, *capsys.readouterr())
        assert (code == 0) == ok, outcome
        return outcome

    return run
