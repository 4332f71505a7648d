import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from dbt_lightning.analysis import report
from dbt_lightning.commands import evaluate_cases
from dbt_lightning.geometry import Scanner
from dbt_lightning.io import write_scan
from dbt_lightning.models import DIRDBTnet
from dbt_lightning.simulation import case_seed, random_breast, simulate

TINY = ("geometry.binning=24", "geometry.views=5", "model.iterations=2", "validation_cases=1")


def rows(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a tiny run's time."""
    monkeypatch.setattr(report, "write_report", lambda *arguments, **named: None)


def test_simulated_cases_give_every_file_and_are_never_tuned_on(dbt, monkeypatch):
    seeds = []

    def noting(geometry, seed, **options):
        seeds.append(seed)
        return random_breast(geometry, seed, **options)

    monkeypatch.setattr(evaluate_cases, "random_breast", noting)
    out = dbt("evaluate", "models=[fbp,mltr]", "cases=2", "density=true", *TINY, "out=r").out
    assert seeds == [case_seed("val", 0), case_seed("test", 0), case_seed("test", 1)]
    assert "mammo890i" in out and "validation case" in out

    means, cases = metrics("r"), rows("r/cases.csv")
    assert [(row["case"], row["method"]) for row in cases] == [(f"case {n}", m) for n in (1, 2) for m in means]
    assert means["mltr"]["psnr_db"] > means["fbp"]["psnr_db"]
    assert means["mltr"]["psnr_db"] == pytest.approx(np.mean([float(row["psnr_db"]) for row in cases[1::2]]))
    assert 0 < means["mltr"]["mass_recovered_percent"] < 100
    assert "glandularity_error_points" in means["mltr"]
    assert {"mean", "paired_t", "anova", "bland_altman", "mean_by_size"} == {
        r["statistic"] for r in rows("r/statistics.csv")
    }
    page = Path("r/report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Erased and invented detail", "Bland–Altman", "ANOVA", "artifact spread"))
    assert "overwrite=true" in dbt("evaluate", "models=[fbp]", "out=r", ok=False).err


def test_checkpoints_bring_their_geometry_and_get_different_names(dbt, no_report):
    geometry = Scanner(
        views=3, detector_shape=(20, 40), pixel_mm=(5, 5), volume_shape=(10, 20, 36), voxel_mm=(5, 5, 5)
    ).build()
    model = DIRDBTnet(iterations=1, x_steps=1, filters=2)
    about = {"format_version": 1, "model": "dir_dbtnet", "settings": model.settings, "geometry": geometry.to_dict()}
    for name in ("a.ckpt", "b.ckpt"):
        torch.save({"dbt_lightning": about, "state_dict": model.state_dict(prefix="model.")}, name)
    out = dbt("evaluate", "checkpoints=[a.ckpt,b.ckpt]", "cases=1", "out=r").out
    assert f"The geometry that a.ckpt was trained on: {geometry}" in out
    assert "tuned" not in out
    first, second = metrics("r").values()
    assert first["psnr_db"] == second["psnr_db"] > 0
    assert "geometry=NAME" in dbt("evaluate", "checkpoints=a.ckpt", "geometry.binning=2", "out=s", ok=False).err


def test_a_band_holds_as_many_calcifications_as_asked(dbt, no_report):
    keys = ("geometry.binning=6", "geometry.views=3", "band_mm=[10,18]", "calcifications=6", "validation_cases=0")
    dbt("evaluate", "models=fbp", "cases=1", *keys, "out=r")
    specks = [row for row in rows("r/lesions.csv") if row["kind"] == "calcification"]
    assert len(specks) == 6
    assert all(10 < float(row["y_mm"]) < 18 and row["calcification_cnr"] for row in specks)
    assert metrics("r")["fbp"]["psnr_db"] is None
    assert "no absolute scale" in rows("r/cases.csv")[0]["undefined"]


def test_scans_with_and_without_labels_share_subjects_and_take_lesions(dbt, no_report):
    geometry = Scanner(
        views=5, detector_shape=(24, 48), pixel_mm=(4, 4), volume_shape=(12, 24, 44), voxel_mm=(4, 4, 4)
    ).build()
    scan = simulate(random_breast(geometry, 0, lesions=False), geometry)
    write_scan(Path("=a.h5"), scan)
    write_scan(Path("b.h5"), replace(scan, label=None))
    Path("marks.csv").write_text("scan,kind,z_mm,y_mm,x_mm,diameter_mm\nb,mass,10,20,0,8\nb,mass,500,20,0,8\n")
    keys = ("scan=[=a.h5,b.h5]", "lesions=marks.csv", "subjects=[p,p]", "model.iterations=2")
    result = dbt("evaluate", "models=[sart,mltr]", *keys, "out=r")
    assert "Line 3 of marks.csv lies outside" in result.err
    assert "2 cases of 1 subject" in result.out
    cases = rows("r/cases.csv")[::2]
    assert [(row["case"], bool(row["psnr_db"]), bool(row["mass_sdnr"])) for row in cases] == [
        ("'=a.h5", True, False),
        ("b.h5", False, True),
    ]
    assert "outside the volume" in rows("r/lesions.csv")[1]["undefined"]
    assert all(row["p"] == "" for row in rows("r/statistics.csv"))

    dbt("evaluate", "models=[mltr]", "scan==a.h5", "model.iterations=2", "out=r", "overwrite=true")
    assert not Path("r/lesions.csv").exists()


def test_lesions_are_inserted_in_a_phantom_file(dbt, no_report):
    np.save("slab.npy", np.full((10, 15, 25), 0.05, np.float32))
    Path("marks.csv").write_text("kind,z_mm,y_mm,x_mm,diameter_mm\nmass,40,30,0,16\n")
    dbt("evaluate", "models=[sart]", "phantom=slab.npy", "voxel_mm=4", "lesions=marks.csv", *TINY, "out=r")
    assert 10 < metrics("r")["sart"]["mass_recovered_percent"] < 100


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "nothing to compare"),
        (("model=fbp",), "models=[fbp,mltr]"),
        (("models=[fbq]",), "'fbp'"),
        (("models=[fbp]", "cases=0"), "cases=0"),
        (("models=[fbp]", "scan=a.h5", "photons=5"), "photons= has no effect"),
        (("models=[fbp]", "scan=a.h5"), "a.h5"),
        (("models=[fbp]", "band_mm=[30,20]"), "holds no voxel"),
        (("models=[fbp]", "band_mm=[0,9]", "geometry=dbtor_fan"), "3D geometry"),
        (("models=[fbp]", "band_mm=[0,9]", "dose=true"), "whole breast"),
        (("models=[fbp]", "lesions=r/lesions.csv"), "would replace"),
    ],
)
def test_a_mistake_gets_one_message_and_writes_nothing(dbt, words, message):
    assert message in dbt("evaluate", *words, "out=r", ok=False).err
    assert not Path("r").exists()
