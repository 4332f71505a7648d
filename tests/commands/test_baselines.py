from dataclasses import replace

import pytest
import torch

from dbt_lightning.analysis.comparison import Case
from dbt_lightning.commands.training.baselines import compared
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


def job(model, validation, test, folder):
    return compared([Method("any", model)], [], lambda: [validation], [lambda: Case(test, "case")], cache=folder)


@pytest.mark.parametrize("make", [lambda: MLTR(5), lambda: SART(2, subsets=1), FBP], ids=["mltr", "sart", "fbp"])
def test_a_second_job_gets_the_first_ones_results_without_any_work(tmp_path, scans, calls, make):
    uncached, first = (job(make(), *scans, folder) for folder in (None, tmp_path))
    assert calls
    calls.clear()
    second = job(make(), *scans, tmp_path)
    assert not calls and second.notes == uncached.notes
    assert torch.equal(second.examples[0].volumes["any"], uncached.examples[0].volumes["any"])
    assert second.mean("time_s", "any") == first.mean("time_s", "any")


def test_other_cases_or_settings_are_not_taken_from_the_cache(tmp_path, scans, calls):
    validation, test = scans
    job(SART(2), validation, test, tmp_path)
    for changed in (
        (SART(2), validation, replace(test, thickness_mm=test.thickness_mm - 4)),
        (SART(2), validation, replace(test, projections=test.projections * 1.001)),
        (SART(2, relaxation=0.5), validation, test),
        (SART(2), test, test),
    ):
        calls.clear()
        job(*changed, tmp_path)
        assert calls


def test_mltr_as_a_baseline_has_momentum(scans):
    assert "with momentum" in job(MLTR(5), *scans, None).notes["any"]
