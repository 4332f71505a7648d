"""Many exams in one command: resuming, the summary, and DICOM for a reader study."""

import csv
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pydicom
import pytest

import dbt_lightning as api
from dbt_lightning.geometry import Grid
from dbt_lightning.io import read_volume, write_scan, write_volume
from dbt_lightning.io.formats.identity import identity_of
from dbt_lightning.positioning import Positioning
from tests.io.scenes import save_dicom

ARC = {"views": 7, "gap_mm": 20, "detector_shape": [20, 30], "pixel_mm": [4, 4], "voxel_mm": [5, 4, 4]}
COMMAND = "reconstruct", "scan=exams/*", "model=sart", "model.iterations=2"


@pytest.fixture
def exams(dbt):
    for seed, name in enumerate(("a", "=b<i>")):
        scan = api.simulate(ARC, seed=seed)
        write_scan(Path(f"exams/{name}.h5"), replace(scan, warnings=("Look <b>here</b>.",) * (1 - seed)))
    Path("exams/broken.h5").write_bytes(b"not a scan")


def files(folder):
    return {str(path): path.read_bytes() for path in sorted(Path(folder).rglob("*")) if path.is_file()}


def table(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_cohort_resumes_to_the_same_files(dbt, exams):
    assert "1 of 3 scans failed" in dbt(*COMMAND, "out=v", ok=False).err
    whole, rows = files("v"), table("v/summary.csv")
    assert [(row["scan"], row["status"]) for row in rows[:2]] == [("exams/broken.h5", "failed"), ("exams/a.h5", "done")]
    assert 0 < float(rows[1]["residual_percent"]) < 20 < float(rows[1]["thickness_mm"])
    assert "<b>here" not in Path("v/summary.html").read_text(encoding="utf-8")
    Path("v/a_slices.html").unlink()
    Path("v/.partial-12345678-a.npy").write_bytes(b"left by a kill")
    assert "1 of 3 scans are already done" in dbt(*COMMAND, "out=v", "resume=auto", ok=False).out
    assert files("v") == whole
    Path("v/a.npy").unlink()
    dbt(*COMMAND, "out=v", "resume=auto", ok=False)
    assert files("v") == whole
    assert "other settings" in dbt(*COMMAND[:3], "out=v", "resume=auto", ok=False).err
    assert files("v") == whole


def test_resuming_never_replaces_a_volume_that_it_did_not_make(dbt, exams):
    Path("v").mkdir()
    Path("v/a.npy").write_bytes(b"mine")
    for _ in range(2):
        assert "already exists" in dbt(*COMMAND, "out=v", "resume=auto", "pictures=false", ok=False).err
    assert Path("v/a.npy").read_bytes() == b"mine"


def test_density_takes_many_volumes(dbt):
    scan = api.simulate(ARC)
    for name in ("a", "b", "b_uncertainty"):
        write_volume(f"v/{name}.mha", scan.label, scan.geometry.grid)
    dbt("density", "volume=v/*.mha", "out=d")
    rows = table("d/summary.csv")
    assert [row["volume"] for row in rows] == ["v/a.mha", "v/b.mha"]
    assert float(rows[0]["glandularity_percent"]) == api.density("v/a.mha").glandularity_percent


def small_exam(path, series):
    patient = {"PatientName": "Müller^Test", "PatientID": "ID-4711", "AccessionNumber": "ACC-9"}
    study = {"StudyInstanceUID": "1.2.3.4", "SeriesInstanceUID": series, "SpecificCharacterSet": "ISO_IR 100"}
    save_dicom(path, np.ones((2, 2), "u2"), pydicom.uid.SecondaryCaptureImageStorage, **patient, **study)
    return path


@pytest.mark.parametrize(
    ("positioning", "chest_wall", "down"),
    [
        (Positioning("L", "CC"), 0, (-1, 0, 0)),
        (Positioning("R", "CC"), -1, (1, 0, 0)),
        (Positioning("L", "MLO", 45), 0, (-0.7071, 0, -0.7071)),
        (Positioning("R", "LM", 90), -1, (0, 0, -1)),
    ],
)
@pytest.mark.parametrize("mode", ["keep", "blind"])
def test_images_hang_as_mammograms_and_read_back(positioning, chest_wall, down, mode, tmp_path):
    grid, volume = Grid((3, 5, 8), (2, 0.5, 0.7), (30, 9, -4)), np.random.default_rng(0).uniform(0.04, 0.08, (3, 5, 8))
    volume[:, 0] = 0.5
    identity = identity_of(small_exam(tmp_path / "exam.dcm", "1.2.3.4.5"), mode)
    write_volume(path := tmp_path / "v.dcm", volume, grid, positioning, identity)
    image, back = pydicom.dcmread(path), read_volume(path)
    assert (image.pixel_array[..., chest_wall] == 65535).all()
    cosines = image.SharedFunctionalGroupsSequence[0].PlaneOrientationSequence[0].ImageOrientationPatient
    np.testing.assert_allclose(cosines[3:], down, atol=1e-3)
    np.testing.assert_allclose(back.values, volume, atol=1e-5)
    np.testing.assert_allclose([back.grid.center_mm, back.grid.voxel_mm], [grid.center_mm, grid.voxel_mm], atol=1e-5)
    leaks = [text.encode() in path.read_bytes() for text in ("Müller", "ID-4711", "ACC-9", "1.2.3.4")]
    assert leaks == [mode == "keep"] * 4
    other = identity_of(small_exam(tmp_path / "other.dcm", "1.2.3.4.6"), mode)
    assert other.attributes["StudyInstanceUID"] == image.StudyInstanceUID
    assert other.seed != identity.seed


def test_a_blinded_study_has_stable_codes_and_its_key_apart(dbt, exams):
    Path("exams/broken.h5").unlink()
    dbt(*COMMAND, "out='sart/{code}.dcm'", "identity=blind")
    dbt("reconstruct", "scan=exams/a.h5", "model=fbp", "out=fbp/a.dcm", "identity=blind")
    (code,) = (row["code"] for row in table("sart_key.csv") if row["scan"] == "exams/a.h5")
    assert table("fbp_key.csv")[0]["code"] == code
    assert not any(b"a.h5" in contents for contents in files("sart").values())
    paths = f"sart/{code}.dcm", f"sart/{code}_mammogram.dcm", "fbp/a.dcm"
    images = [pydicom.dcmread(path) for path in paths]
    assert len({image.StudyInstanceUID for image in images}) == 1
    assert len({image.SeriesInstanceUID for image in images}) == 3
    for path in paths if shutil.which("dciodvfy") else ():
        assert "Error" not in subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    assert "names no DICOM file" in dbt(*COMMAND, "out=v", "identity=keep", ok=False).err
