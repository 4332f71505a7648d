"""`dbt trial`, on a small scanner with wide pixels and large specks."""

import csv
import html
import json
import re
from pathlib import Path

import pytest

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.models import FBP, Method
from dbt_lightning.studies.trial.cases import Trial

SMALL = {"views": 5, "detector_shape": [80, 150], "pixel_mm": [0.5, 0.5]}
KEYS = {"mass_mm": [4], "cluster_speck_mm": [0.27], "speck_mm": [0.4, 0.6], "specks": 8, "xray": "ideal", "breasts": 3}
WORDS = [
    f"{key}={value}".replace(" ", "") for key, value in (KEYS | {f"geometry.{k}": v for k, v in SMALL.items()}).items()
]

pytestmark = pytest.mark.slow


def test_arms_share_their_breasts_and_less_dose_shows_less(dbt):
    words = [word.replace("breasts=3", "breasts=7") for word in WORDS]  # the reader must learn the tissue's texture
    said = dbt(
        "trial", *words, "geometry=[hologic_dimensions,ge_senoclaire]", "dose=[1,0.001]", "names.fbp='a_&b'", "out=t"
    )
    metrics = json.loads(Path("t/metrics.json").read_text())
    assert len(metrics) == 8 and "hardly show" in said.err
    for method in ("fbp", "mammogram"):
        full, low = (arm for arm in metrics.values() if (arm["method"], arm["geometry"]) == (method, "ge_senoclaire"))
        assert (full["dose"], low["dose"]) == (1, 0.001)
        assert full["cluster_auc"] > low["cluster_auc"] + 0.1 and full["speck_limit"] > low["speck_limit"] + 0.3
        assert full["mass_auc_low"] <= full["mass_auc"] <= full["mass_auc_high"]
    rows = list(csv.DictReader(Path("t/differences.csv").read_text().splitlines()))
    assert {"all", "scattered"} <= {row["group"] for row in rows}
    first, page = rows[0], Path("t/report.html").read_text(encoding="utf-8")
    assert float(first["p_bonferroni"]) == pytest.approx(min(28 * float(first["p"]), 1))
    highest = max(metrics, key=lambda arm: metrics[arm]["mass_auc"])
    assert re.search(f"Mass AUC: “{re.escape(html.escape(highest))}” (is higher than|and .* are equal)", page)
    assert "only 7 breasts" in page and "Breasts to show it" not in page and "<h3>Clusters</h3>" in page
    assert float(first["difference"]) == pytest.approx(
        metrics[first["arm"]]["mass_auc"] - metrics[first["versus"]]["mass_auc"]
    )
    assert (
        r"a\_\&b, ge\_senoclaire" in Path("t/table.tex").read_text() and "a_&amp;b" in Path("t/report.html").read_text()
    )


def test_a_broken_trial_resumes_and_a_launcher_gives_the_same_figures(tmp_path, monkeypatch):
    def run(**more):
        return api.trial(["fbp"], geometry={"name": "hologic_dimensions", **SMALL}, **KEYS | more)

    wanted, case, made = run(launcher="joblib"), Trial.read, []

    def counted(self, scanner, index, methods):
        made.append(index)
        if made == [0, 1, 2]:
            raise KeyboardInterrupt
        return case(self, scanner, index, methods)

    monkeypatch.setattr(Trial, "read", counted)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    damaged = tmp_path / "cases/scanner_1_breast_1.npz"
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert run(out=tmp_path, resume="auto")["fbp"] == pytest.approx(wanted["fbp"]) and made == [0, 1, 2, 0, 2]
    with pytest.raises(InputError, match=r"other settings \(seed\)"):
        run(out=tmp_path, resume="auto", seed=1)


def test_baselines_can_be_tuned_for_the_search():
    """A blurred FBP misses specks. Tuning for PSNR leaves it so, and only the search's own score sharpens it."""
    keys = KEYS | {"geometry": {"name": "hologic_dimensions", **SMALL}, "breasts": 2}
    given, for_psnr, tuned = (
        api.trial([{"name": "fbp", "cutoff": 0.1}, FBP(cutoff=0.1)], tune_for=goal, **keys)
        for goal in (None, "psnr_db", "specks")
    )
    untuned = given["fbp_2"]["speck_sensitivity"]
    assert tuned["fbp_2"]["speck_sensitivity"] > untuned + 0.2
    assert for_psnr["fbp_2"]["speck_sensitivity"] == tuned["fbp"]["speck_sensitivity"] == untuned


def test_a_model_that_runs_on_other_voxels_is_said_to_and_native_turns_that_off(dbt, tmp_path):
    coarse = Method("coarse", FBP(), trained_on=api.scanner("hologic_dimensions", binning=16))
    keys = KEYS | {"geometry": {"name": "hologic_dimensions", **SMALL}, "breasts": 2}
    api.trial([coarse], out=tmp_path / "t", **keys)
    for name in ("report.html", "trial.json"):
        assert "coarse was trained on voxels 2.24 mm wide" in (tmp_path / "t" / name).read_text()
    native = api.trial([coarse, "fbp"], native=True, **keys)
    assert native["coarse"] == native["fbp"] | {"method": "coarse"} and "resampled" not in " ".join(native.notes)
    assert "native: true" in dbt("trial", "native=true", "--cfg", "job").out


def test_a_geometrys_keys_change_the_experiments_scanner(dbt):
    dbt("trial", "experiment=victre", "geometry.binning=24", "breasts=2", "models=[mammogram]", "out=t")
    assert json.loads(Path("t/metrics.json").read_text())["mammogram"]["geometry"] == "victre"


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("geometry=koning_bct", "tomosynthesis"),
        ("dose=[0]", "dose"),
        ("breasts=1", "breasts"),
        ("launcher=slrum", "slurm"),
        ("models=[fpb]", "fbp"),
        ("names.sart=S", "renames nothing"),
        ("experiment=victor", "victre"),
        ("resume=t", "auto"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(dbt, word, said):
    assert said in dbt("trial", word, "out=t", ok=False).err and not Path("t").exists()


def test_evaluate_keeps_its_cases_too(tmp_path):
    keys = {"geometry": {"name": "hologic_dimensions", "binning": 32}, "cases": 2, "validation_cases": 0}
    wanted = api.evaluate(["sart"], model={"iterations": 1}, **keys)["sart"]
    for launcher in ("joblib", None):
        found = api.evaluate(["sart"], model={"iterations": 1}, out=tmp_path, resume="auto", launcher=launcher, **keys)
        for key in set(wanted) - {"time_s"}:
            assert found["sart"][key] == (wanted[key] and pytest.approx(wanted[key], rel=1e-4))
    assert "Median" in (tmp_path / "table.md").read_text() and len(list(tmp_path.glob("cases/*.npz"))) == 2
