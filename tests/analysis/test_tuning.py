import itertools
import math
from typing import ClassVar

import pytest

from dbt_lightning.analysis.comparison.scoring import compare
from dbt_lightning.analysis.comparison.tuning import tuned
from dbt_lightning.analysis.measures.metrics import psnr_db
from dbt_lightning.analysis.report.examples import shown
from dbt_lightning.errors import InputError
from dbt_lightning.models import FBP, TV, Method, Reconstructor
from dbt_lightning.models.base import Iterative
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny


@pytest.fixture(scope="module")
def scans():
    return [simulate(random_breast(tiny.dbt(), seed, lesions=False), tiny.dbt(), photons=300) for seed in range(2)]


class Scaled(Reconstructor):
    """Right at a gain of 0.11."""

    tunable: ClassVar = {"gain": (0.01, 10)}

    def __init__(self, gain=1.0, right=0.11):
        super().__init__()
        self.factor = gain / right

    def forward(self, scan, projector):
        return self.label * self.factor + 1e-4


class Creeping(Iterative):
    tunable: ClassVar = {"iterations": (1, 40)}

    def __init__(self, iterations=4):
        super().__init__(iterations)

    def iterate(self, scan, projector, start):
        while True:
            start = start.lerp(scan.label, 0.05)
            yield start


class Overfitting(Iterative):
    """Equally good at its second iteration for any weight. Only a weight near 0.08 does better, and late."""

    tunable: ClassVar = {"iterations": (1, 40), "weight": (1e-5, 1)}

    def __init__(self, iterations=10, weight=0.001):
        super().__init__(iterations)
        self.late_error = 0.05 + 0.1 * abs(math.log(weight / 0.08))

    def iterate(self, scan, projector, start):
        for error in itertools.chain([0.5, 0.1], itertools.repeat(self.late_error)):
            yield scan.label * (1 + error)


def test_a_weight_is_followed_though_early_stopping_hides_it(scans):
    best = tuned(Method("mine", Overfitting()), scans).model
    assert best.settings["weight"] == 0.081 and best.iterations > 2


def test_a_declared_setting_is_searched_and_an_edge_is_reported(scans, monkeypatch):
    monkeypatch.setattr(Scaled, "label", scans[0].label, raising=False)
    inside, beyond = (tuned(Method("mine", Scaled(right=right)), scans[:1]) for right in (0.11, 50))
    assert inside.model.settings["gain"] == 0.11 and "edge" not in inside.note
    assert beyond.model.settings["gain"] == 10 and "best gain lay at the edge" in beyond.note
    assert tuned(Method("mine", Scaled()), scans[:1], fixed={"gain"}).model.settings["gain"] == 1


def test_a_method_that_still_gains_says_so(scans):
    best = tuned(Method("mine", Creeping()), scans)
    assert best.model.iterations == 40 and "best iterations lay at the edge" in best.note


def test_tv_gets_a_better_weight_than_a_poor_start():
    geometry = tiny.orbit(ny=2, views=12)
    scans = [simulate(random_breast(geometry, 0, lesions=False), geometry, photons=300)]
    start = Method("tv", TV(30, weight=0.01))
    best = tuned(start, scans)
    assert best.model.weight > 0.01
    assert all(psnr_db(best(scan), scan.label) > psnr_db(start(scan), scan.label) for scan in scans)


def test_a_lesions_measure_needs_lesions(scans):
    with pytest.raises(InputError, match="needs a calcification"):
        tuned(Method("tv", TV()), scans, "calcification_cnr")


def test_a_fitted_fbp_is_shown_as_brightly_as_the_label(scans):
    example = compare(scans[1:], [tuned(Method("fbp", FBP()), scans[:1])]).examples[0]
    label, fbp = (volume[scans[1].label > 0.03] for volume in shown(example, ["fbp"]).volumes.values())
    assert float(fbp.mean()) == pytest.approx(float(label.mean()), rel=0.05)
