"""Patients stay apart, the key is true, and a readers' folder tells neither a patient nor an arm."""

import csv
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import scipy
import SimpleITK as sitk
import tifffile
from PIL import Image

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from dbt_lightning.io.provenance import read_provenance
from dbt_lightning.models import FBP
from tests.io import scenes

ANGLES, SHAPE = np.linspace(-15, 15, 5), (14, 24)
GEOMETRY = {"source_to_detector_mm": 650, "pivot_mm": 50, "gap_mm": 20, "angles_deg": ANGLES.tolist()}
GEOMETRY |= {"detector_shape": SHAPE, "pixel_mm": (6, 6), "voxel_mm": (10, 6, 6)}
KEYS = {"geometry": api.scanner(GEOMETRY), "thickness_mm": 40, "correct": False, "align": False}
IDENTIFIERS = "PatientID", "PatientName", "StudyInstanceUID", "FrameOfReferenceUID", "SeriesInstanceUID"


def views_of(number):
    breast = [((0, 0, 40), (35 + number / 2, 55, 20), 0.05)]
    sources = [(0, 0, 50) + scenes.about("y", angle) @ (0, 0, 600) for angle in ANGLES]
    return scenes.counts([scenes.view(each, (-69, 3, 0), (0, 6, 0), (6, 0, 0), SHAPE, breast) for each in sources])


def header_of(number):
    patient = {
        "PatientID": f"ID-{number}-Q",
        "PatientName": f"Surname{number}^Test",
        "AccessionNumber": f"ACC{number}Q",
    }
    return patient | {"StudyInstanceUID": f"1.2.3.9000{number}", "BreastImplantPresent": ("NO", "YES")[number % 2]}


def dicom_views(folder, views, **header):
    folder.mkdir(parents=True, exist_ok=True)
    for index, view in enumerate(views):
        sop_class = pydicom.uid.DigitalMammographyXRayImageStorageForProcessing
        own = {"InstanceNumber": index + 1, "SOPInstanceUID": f"1.2.3.{index}"}  # the same for every patient
        scenes.save_dicom(folder / f"{index}.dcm", view, sop_class, **own | header)
    return folder


def write_exam(folder, form, number, rng):
    """Every exam's files have the same names. It returns what to give as scan=, and whether a header names her."""
    inner, views, header = folder.joinpath(*["study", "series"][: rng.integers(3)]), views_of(number), header_of(number)
    inner.mkdir(parents=True)
    path = inner / f"scan.{form}"
    if form == "dicom views":
        dicom_views(inner, views, **header)
    elif form == "dcm":
        scenes.save_dicom(path, views, pydicom.uid.BreastProjectionXRayImageStorageForProcessing, **header)
    elif form in ("tif views", "png views", "private header"):
        for index, view in enumerate(views):
            Image.fromarray(view).save(inner / f"view{index}.{'png' if form == 'png views' else 'tif'}")
        if form == "private header":
            image = scenes.item(SOPClassUID=pydicom.uid.SecondaryCaptureImageStorage, SOPInstanceUID="1.2", **header)
            image.add_new(0x7E010010, "LO", "HOLOGIC, Inc.")
            image.save_as(inner / "header.dcm", implicit_vr=True, enforce_file_format=True)
        else:  # a stray file of someone else, which the reader skips
            scenes.save_dicom(inner / "a.dcm", views[0], pydicom.uid.SecondaryCaptureImageStorage, **header_of(99))
    elif form in ("mha", "mhd", "nrrd", "nhdr", "nii.gz"):
        sitk.WriteImage(sitk.GetImageFromArray(views), path)
    elif form in ("h5", "nx"):
        with h5py.File(path, "w") as file:
            file.update({"views": views} if form == "h5" else {"entry/data": views, "entry/image_key": [0] * 5})
    elif form == "xtekct":
        sizes = "DetectorPixelsX=24\nDetectorPixelsY=14\nDetectorPixelSizeX=6\nProjections=5"
        path.write_text(f"[XTekCT]\nName=scan\nSrcToObject=600\nSrcToDetector=650\n{sizes}\n")
        for index, view in enumerate(views, 1):
            tifffile.imwrite(inner / f"scan_{index}.tif", view)
    elif form == "raw":
        views.tofile(path)
    elif form == "scan file":
        np.save(path := folder / "views.npy", views)
        write_scan(inner / "scan.h5", api.read_scan(path, GEOMETRY))
        return path.unlink() or inner / "scan.h5", False
    else:
        savers = {"npy": np.save, "npz": np.savez, "tif": tifffile.imwrite}
        savers.get(form, lambda path, views: scipy.io.savemat(path, {"views": views}))(path, views)
    return path if path.exists() and rng.random() < 0.5 else folder, form in ("dicom views", "dcm", "private header")


FORMS = "dicom views, dcm, private header, tif views, png views, mha, mhd, nrrd, nhdr, nii.gz, h5, scan file, npy, npz"
FORMS = [*FORMS.split(", "), "tif", "mat", "nx", "xtekct"]


class Unsure(FBP):
    def forward(self, scan, projector=None):
        volume = 2 * super().forward(scan, projector)
        return {"volume": volume, "uncertainty": volume.abs()}


def table(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def headers(folder):
    return {path: pydicom.dcmread(path, stop_before_pixels=True) for path in sorted(Path(folder).rglob("*.dcm"))}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Drawing the preview takes most of a small exam's time, and Matplotlib must not draw on two threads.
    monkeypatch.setattr("dbt_lightning.commands.volume_files.slices_figure", lambda *_: Blank())


class Blank:
    def savefig(self, path):
        path.write_bytes(b"a preview")


@pytest.mark.parametrize("seed", range(5))
def test_arms_that_run_at_once_keep_patients_apart_and_readers_blind(seed):
    """Between them the seeds cover every form, and each has two patients of each of its forms."""
    rng = np.random.default_rng(seed)
    forms = 2 * list(np.random.default_rng(0).permutation(FORMS)[seed::4] if seed < 4 else ["raw"])
    keys = KEYS | ({"raw_shape": [5, *SHAPE], "raw_dtype": "uint16"} if "raw" in forms else {})
    exams = [write_exam(Path(f"exams/Surname{n}"), form, n, rng) for n, form in enumerate(forms)]
    scans, arms = [scan for scan, _ in exams], {"a": "fbp", "b": Unsure()}

    def run(arm):
        api.reconstruct(scans, arms[arm], out=f"{arm}/{{code}}.dcm", identity="blind", key="key.csv", **keys)

    with ThreadPoolExecutor() as threads:
        list(threads.map(run, arms))

    rows, images = table("key.csv"), headers("a") | headers("b")
    listed = [(Path(row[kind or "volume"]), kind, row) for row in rows for kind in ("", "mammogram")]
    assert sorted(path for path, *_ in listed) == sorted(images) and len(rows) == 2 * len(exams)
    owners = {}
    for path, kind, row in listed:
        image, number = images[path], scans.index(Path(row["scan"]))
        assert row[f"{kind}_SeriesInstanceUID".lstrip("_")] == image.SeriesInstanceUID
        assert row["code"].startswith(image.PatientID) and (row["method"] == "fbp") == (path.parts[0] == "a")
        assert row["PatientID"] == header_of(number)["PatientID"] * exams[number][1]
        assert image.BreastImplantPresent == ("NO", "YES")[number % 2 * exams[number][1]]
        assert all(owners.setdefault(str(image.get(name)), number) == number for name in IDENTIFIERS)

    a, b = ({path.relative_to(arm): path.read_bytes() for path in Path(arm).rglob("*")} for arm in arms)
    assert a.keys() == b.keys() and a[Path("summary.csv")] == b[Path("summary.csv")]
    for word in (b"Surname", b"-Q", b"1.2.3.9000", b"fbp", b"Unsure", b"uncertainty"):
        assert not any(word in data or word in bytes(name) for name, data in (*a.items(), *b.items()))
    for name in (name for name in a if name.suffix == ".dcm"):
        differing = {each.keyword for each in images["a" / name] if each != images["b" / name][each.tag]}
        assert all(word.startswith(("Window", "Dimension", "SharedFunc")) or word.endswith("UID") for word in differing)


def test_kept_identities_are_the_exams_own_or_differ():
    rng, forms = np.random.default_rng(5), 2 * ["dicom views", "private header", "nhdr"]
    exams = [write_exam(Path(f"exams/{n}"), form, n, rng) for n, form in enumerate(forms)]
    paths = api.reconstruct([scan for scan, _ in exams], "fbp", out="v/{name}.dcm", identity="keep", **KEYS)
    images = [pydicom.dcmread(path) for path in paths]
    assert [images[n].PatientID for n in (0, 1, 3, 4)] == [header_of(n)["PatientID"] for n in (0, 1, 3, 4)]
    assert all(len({str(image.get(name)) for image in images}) == len(exams) for name in IDENTIFIERS)


def test_a_header_that_is_given_names_one_patient():
    header = dicom_views(Path("header"), views_of(1), **header_of(1)) / "0.dcm"
    for name, number in (("a.npy", 1), ("b.npy", 2)):
        np.save(name, views_of(number))
    keys = KEYS | {"header": header, "identity": "keep"}
    api.reconstruct("a.npy", "fbp", out="a.dcm", **keys)
    assert (pydicom.dcmread("a.dcm").PatientID, pydicom.dcmread("a.dcm").BreastImplantPresent) == ("ID-1-Q", "YES")
    with pytest.raises(InputError, match="all these scans would become"):
        api.reconstruct(["a.npy", "b.npy"], "fbp", out="v/{name}.dcm", **keys)
    with pytest.raises(InputError, match="name different patients"):
        api.reconstruct(dicom_views(Path("other"), views_of(2), **header_of(2)), "fbp", out="b.dcm", **keys)


def blind(scan, model="fbp", out="arm/{code}.dcm", **keys):
    return api.reconstruct(scan, model, out=out, identity="blind", **KEYS | keys)


def test_patients_who_share_a_study_or_a_folder_are_refused():
    for number in (1, 2):
        dicom_views(Path(f"exams/{number}"), views_of(number), **header_of(number) | {"StudyInstanceUID": "1.2"})
    blind("exams/1")
    with pytest.raises(InputError, match="one Study Instance UID"):
        blind("exams/2")
    shutil.copy("exams/1/0.dcm", "exams/2")
    with pytest.raises(InputError, match="2 patients"):
        api.read_scan("exams/2", GEOMETRY)


def test_the_key_follows_what_is_written_and_nothing_else(tmp_path):
    def key():
        return {Path(row["volume"]).name: (row["PatientID"], row["method"]) for row in table("arm_key.csv")}

    for number in (1, 2):
        dicom_views(Path(f"exams/{number}"), views_of(number), **header_of(number))
    blind("exams/1", out="arm/1.dcm")
    assert sorted(path.name for path in Path("arm").iterdir()) == ["1.dcm", "1_mammogram.dcm"]
    assert read_provenance(Path("arm/1.dcm")).method == "fbp"
    Path("exams/3").write_text("no scan")
    with pytest.raises(InputError, match="2 of 3 scans failed"):
        blind("exams/*", "sart", "arm/{name}.dcm")
    assert key() == {"1.dcm": ("ID-1-Q", "fbp"), "2.dcm": ("ID-2-Q", "sart")}
    shutil.rmtree("arm")
    blind("exams/2", None, tmp_path / "arm/1.dcm")
    assert key() == {"1.dcm": ("ID-2-Q", "mltr"), "2.dcm": ("ID-2-Q", "sart")}


def test_an_earlier_releases_blinded_cohort_resumes_under_its_codes():
    shutil.copytree(Path(__file__).parents[1] / "stored_blind", ".", dirs_exist_ok=True)
    before = table("arm_key.csv")
    api.reconstruct("exams/*", "fbp", out="arm/{code}.dcm", identity="blind", resume="auto", pictures=False)
    assert [{name: row[name] for name in ("volume", "code")} for row in table("arm_key.csv")] == [
        {name: row[name] for name in ("volume", "code")} for row in before
    ]
    assert sorted(map(str, Path("arm").iterdir())) == [*(row["volume"] for row in before), "arm/summary.csv"]
    assert len(list(Path("arm_unblinded/.cohort/earlier_1").rglob("*.dcm"))) == len(before)
