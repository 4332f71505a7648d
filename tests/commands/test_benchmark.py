import csv
import json
from pathlib import Path

import numpy as np
import pytest

import dbt_lightning as api
from dbt_lightning.commands import benchmark_cases
from dbt_lightning.commands.benchmark_cases import SUITES, SYSTEMS, VERSIONS, Suite
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.held_out import HeldOutBreast


def test_the_second_generator_draws_its_outline_and_its_share_of_gland():
    breast = HeldOutBreast(np.full((32, 8), 40.0), 30.0, (10, 0, 5), 0.3, np.random.default_rng(0))
    grid = Grid.from_corner((80, 100, 200), (0.5,) * 3, (5, 0, -45))
    volume = breast.background(grid)
    assert (volume > 0.04).sum() / 8 == pytest.approx(np.pi * 40**2 / 2 * 30, rel=0.01)
    fat, gland = (np.isclose(volume, value).sum() for value in (0.0512, 0.0798))
    assert gland / (fat + gland) == pytest.approx(0.3, abs=0.02)
    assert np.allclose(breast.background(grid.crop(1, 30, 37)), volume[:, 30:37], atol=1e-6)


def test_the_suite_is_that_of_its_version():
    """If this fails, scores are no longer comparable with published ones: raise the version."""
    case, sites = SUITES["quick"].whole_breast(SYSTEMS[0], "test", 0)
    found = (
        VERSIONS[1],
        case.scan.geometry.volume_shape,
        len(sites),
        float(case.scan.label.std()),
        float(case.scan.projections.mean()),
    )
    assert found == ("1.1", (35, 77, 168), 29, pytest.approx(0.033075, rel=1e-3), pytest.approx(0.9098, rel=1e-3))


@pytest.fixture
def small_suite(monkeypatch):
    monkeypatch.setitem(SUITES, "quick", Suite(2.5, (35, 40, 45), 1, SYSTEMS[:1], systems=SYSTEMS[:1]))
    monkeypatch.setattr(benchmark_cases, "_BAND_MM", (3, 7))
    monkeypatch.setattr(benchmark_cases, "_SPECKS", 4)


def test_a_small_suite_scores_a_tuned_baseline_and_a_checkpoint(dbt, small_suite):
    done = dbt("benchmark", "models=[fbp]", "checkpoints=[pretrained:universal2]", "out=scores")
    scores, about = (json.loads(Path("scores", name).read_text()) for name in ("metrics.json", "benchmark.json"))
    assert scores["universal2"]["psnr_db"] > scores["fbp"]["psnr_db"] + 3
    assert (
        scores["universal2"]["mass_auc_low"]
        <= scores["universal2"]["mass_auc"]
        <= scores["universal2"]["mass_auc_high"]
    )
    assert None not in scores["universal2"].values() and "Mass AUC" in " ".join(
        Path("scores/report.html").read_text().split()
    )
    assert about["suite"] == VERSIONS[1] and any("Tuned for Calc. d′" in note for note in about["notes"])
    assert len(list(csv.DictReader(Path("scores/cases.csv").read_text().splitlines()))) == 8 and "universal" in done.out


@pytest.mark.slow
def test_a_launcher_gives_the_same_scores_and_resuming_keeps_them(tmp_path, small_suite, monkeypatch):
    wanted, spread = api.benchmark(["fbp"]), api.benchmark(["fbp"], launcher="joblib", out=tmp_path)
    for key in ("psnr_db", "gland_error_points", "mass_auc"):  # the workers' bands are of the usual size
        assert spread["fbp"][key] == pytest.approx(wanted["fbp"][key], rel=1e-4)
    monkeypatch.setattr(benchmark_cases, "held_out_breast", None)
    assert api.benchmark(["fbp"], resume="auto", out=tmp_path) == spread


@pytest.mark.parametrize(
    ("words", "message"),
    [([], "nothing to compare"), (["models=[sart]", "size=huge"], "quick"), (["checkpoints=[pretrained:dbtor]"], "3D")],
)
def test_what_cannot_run_is_refused_at_once(dbt, words, message):
    assert message in dbt("benchmark", *words, ok=False).err


def test_the_trial_suite_records_its_version(tmp_path, monkeypatch):
    def small_trial(methods, experiment, **settings):
        geometry = {"name": "hologic_dimensions", "views": 5, "detector_shape": [80, 150], "pixel_mm": [0.5, 0.5]}
        keys = {"geometry": geometry, "breasts": 2, "mass_mm": [4], "specks": 4, "xray": "ideal", "tune_for": None}
        return api.trial(methods, experiment=experiment, **keys, **settings)

    monkeypatch.setattr("dbt_lightning.commands.benchmark.trial", small_trial)
    results = api.benchmark(["fbp"], suite=2, out=tmp_path / "scores")
    assert json.loads((tmp_path / "scores/benchmark.json").read_text())["suite"] == "2.1"
    assert results.notes[0] == "Benchmark suite 2.1, quick."
