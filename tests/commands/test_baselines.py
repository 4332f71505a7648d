from dataclasses import replace

import pytest
import torch

from dbt_lightning.commands.training.baselines import baseline
from dbt_lightning.models import FBP, MLTR, SART, Method
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny


@pytest.fixture
def scans():
    return [simulate(random_breast(tiny.dbt(), seed), tiny.dbt()) for seed in range(2)]


@pytest.fixture
def calls(monkeypatch):
    """Every start of a reconstruction."""
    made = []
    for kind, name in ((MLTR, "iterate"), (SART, "iterate"), (FBP, "forward")):
        real = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, real=real: made.append(1) or real(*given))
    return made


@pytest.mark.parametrize("make", [lambda: MLTR(5), lambda: SART(2, subsets=1), FBP], ids=["mltr", "sart", "fbp"])
def test_a_second_job_gets_the_first_ones_results_without_any_work(tmp_path, scans, calls, make):
    def job(folder):
        method = baseline(Method("any", make()), scans[:1], folder)
        return method.note, *method.timed(scans[1])

    uncached, first = job(None), job(tmp_path)
    assert calls
    calls.clear()
    second = job(tmp_path)
    assert not calls and second[0] == uncached[0] and torch.equal(second[1], uncached[1]) and second[2] == first[2]


def test_other_cases_or_settings_are_not_taken_from_the_cache(tmp_path, scans, calls):
    method = baseline(Method("sart", SART(2)), scans[:1], tmp_path)
    method.timed(scans[1])
    for work in (
        lambda: method.timed(replace(scans[1], thickness_mm=scans[1].thickness_mm - 4)),
        lambda: method.timed(replace(scans[1], projections=scans[1].projections * 1.001)),
        lambda: baseline(Method("sart", SART(2, relaxation=0.5)), scans[:1], tmp_path),
        lambda: baseline(Method("sart", SART(2)), scans[1:], tmp_path),
    ):
        calls.clear()
        work()
        assert calls


def test_mltr_as_a_baseline_has_momentum(scans):
    assert "with momentum" in baseline(Method("mltr", MLTR(5)), scans, None).note
