"""tools/real_check.py, on an imitation that is given a patient, and with a stand-in for the download."""

import re
import runpy
import subprocess
from pathlib import Path

import pydicom
import pytest

import dbt_lightning as dbt

TOOL = Path(__file__).parents[1] / "tools" / "real_check.py"
SECRETS = {"PatientName": "Roe^Jane", "PatientID": "EA-7654321", "AccessionNumber": "ACC99887", "StudyDate": "19991231"}


@pytest.fixture
def tool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(TOOL))


@pytest.mark.slow
def test_the_report_has_the_figures_and_the_failures_and_no_identifier(tool, tmp_path):
    patient = tmp_path / "exams" / SECRETS["PatientID"]
    geometry = {"name": "ge_pristina", "detector_shape": [60, 96], "pixel_mm": [1.6, 1.6]}
    dbt.simulate(geometry, thickness_mm=45, recipe="clinical", out=patient / "a_Roe")
    (patient / "b_Roe").mkdir()
    for path in (patient / "a_Roe").iterdir():
        image = pydicom.dcmread(path)
        image.update(SECRETS)
        image.save_as(path)
        (patient / "b_Roe" / f"Roe_{path.name}").write_bytes(path.read_bytes()[:-5000])
    status, text = tool["main"](["exams"]), Path("real_check.txt").read_text("utf-8")
    good, damaged = text.split("# Series 2")
    assert status == 1 and "FAILED" not in good and re.search("FAILED: .*cut off", damaged)
    assert "BodyPartThickness: 45" in good and "Gland: " in good
    as_read, *wrong = map(float, re.findall(r"held-out views.*: ([\d.]+)%", good))
    assert len(wrong) == 2 and as_read < min(wrong)
    assert not [word for word in (*SECRETS.values(), "Roe", tmp_path.name, image.SeriesInstanceUID) if word in text]


def test_a_download_that_fails_is_reported_for_each_series(tool, monkeypatch):
    asked = []
    monkeypatch.setattr("shutil.which", lambda *_, **__: "idc")
    monkeypatch.setattr(
        "subprocess.run", lambda words, **_: asked.append(words) or subprocess.CompletedProcess(words, 7)
    )
    assert tool["main"]([]) == 1 and [words[1:3] for words in asked] == [
        ["download", uid] for uid in tool["SERIES"].values()
    ]
    assert Path("real_check.txt").read_text("utf-8").count("FAILED: `idc download` ended with status 7") == 3
