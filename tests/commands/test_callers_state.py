"""The library inside a caller's own program."""

import os
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import dbt_lightning as api
from tests import tiny
from tests.typed import training_config


def test_threads_may_compose_configs_at_once():
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda n: training_config([f"loss={n}"])["loss"], names := ["l1", "mse", "ssim"]))
    assert found == [{name: 1.0, "name": name} for name in names]


def test_results_can_leave_a_worker_process():
    scan = api.simulate(tiny.dbt())
    for result in (api.density(np.ones((9, 9, 9), "u1"), voxel_mm=5.0), api.inspect(scan)):
        copy = pickle.loads(pickle.dumps(result))
        assert copy == result and copy.figure().axes


@pytest.mark.parametrize(
    "method", ["fbp", "sart", "mltr", "tv", "dbcn", "pretrained:universal2", "pretrained:dir_dbtnet"]
)
def test_float64_as_the_default_type_changes_nothing(method):
    def volume():
        scan = api.simulate(tiny.dbt(), xray="w_al")
        return api.reconstruct(scan, method, **{"iterations": 2} if method in ("mltr", "tv") else {})

    wanted = volume()
    torch.set_default_dtype(torch.float64)
    try:
        found = volume()
    finally:
        torch.set_default_dtype(torch.float32)
    assert found.dtype == torch.float32 and (found - wanted).abs().mean() < 1e-3


def test_training_leaves_the_callers_random_numbers_alone(tmp_path, monkeypatch):
    def draws(between):
        np.random.seed(5), torch.manual_seed(5), random.seed(5)  # noqa: NPY002
        between()
        return np.random.random(), torch.rand(1).item(), random.random()  # noqa: NPY002

    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    keys = {"max_steps": 1, "logger": "none", "baselines": [], "data": {"val_cases": 1, "test_cases": 1}}
    assert draws(lambda: api.train("dir_dbtnet", tiny.dbt(), out=tmp_path / "run", **keys)) == draws(list)
    assert "PL_GLOBAL_SEED" not in os.environ
