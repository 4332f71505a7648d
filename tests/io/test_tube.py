"""The tube, from DICOM headers, scan files and the user's keys."""

from dataclasses import replace

import h5py
import pydicom
import pytest

from dbt_lightning.errors import InputError
from dbt_lightning.io import ScanOptions, read_scan, write_scan
from dbt_lightning.xray import XRay
from tests.io.samples import SCANNER, dicom_folder, item, multi_frame

W_AL = {
    "KVP": 31,
    "AnodeTargetMaterial": "TUNGSTEN",
    "FilterMaterial": "ALUMINUM",
    "FilterThicknessMinimum": 0.6,
    "FilterThicknessMaximum": 0.6,
    "Grid": "NONE",
    "DetectorType": "DIRECT",
}
EXPECTED = XRay.named("w_al", kvp=31, filter_mm=0.6, absorber_mm=0.2)


@pytest.fixture
def read(tmp_path, caplog):
    def tube(xray=None, path=None, **header):
        """With the warnings that it gave."""
        caplog.clear()
        scan = read_scan(path or dicom_folder(tmp_path / "d", **W_AL | header), SCANNER, ScanOptions(xray=xray))
        about = [r.message for r in caplog.records if r.levelname == "WARNING" and r.name.endswith("tube")]
        # A header that rules out a grid gives False, which is the same beam as a grid that nobody mentions.
        return scan.xray and replace(scan.xray, grid=scan.xray.grid or None), " ".join(about)

    return tube


@pytest.mark.parametrize(
    ("header", "changes"),
    [
        ({}, {}),
        ({"FilterMaterial": "ALUMINIUM", "AnodeTargetMaterial": "W", "Grid": "HTC_OUT"}, {}),
        ({"FilterThicknessMinimum": None}, {}),
        ({"FilterThicknessMinimum": 0.55, "FilterThicknessMaximum": 0.65}, {}),
        ({"DetectorType": "SCINTILLATOR"}, {"absorber": "csi"}),
        (
            {"FilterMaterial": ["BERYLLIUM", "SILVER"], "FilterThicknessMinimum": [1, 0.05]}
            | {"FilterThicknessMaximum": [1, 0.05]},
            {"filter": "Ag", "filter_mm": 0.05},
        ),
    ],
)
def test_a_header_gives_its_tube(read, caplog, header, changes):
    assert read(**header) == (replace(EXPECTED, **changes), "")
    assert "from the DICOM header" in caplog.text


@pytest.mark.parametrize(
    ("header", "why"),
    [
        ({"KVP": None}, "no kVp"),
        ({"KVP": 300}, "kvp must be"),
        ({"AnodeTargetMaterial": None}, "no anode"),
        ({"AnodeTargetMaterial": "RHENIUM"}, "Rhenium"),
        ({"FilterMaterial": "NIOBIUM"}, "Niobium"),
        ({"FilterMaterial": ["ALUMINUM", "COPPER"]}, "Al and Cu"),
        ({"FilterThicknessMinimum": 700, "FilterThicknessMaximum": 700}, "filter_mm must be"),
    ],
)
def test_a_header_that_falls_short_leaves_the_tube_unknown_and_says_why(read, header, why):
    xray, warned = read(**header)
    assert xray is None and why in warned and "xray=" in warned
    assert read(XRay(), **header) == (XRay(), "")


def test_what_is_assumed_gets_a_warning_until_it_is_given(read):
    header = {"Grid": ["RECIPROCATING", "FOCUSED"], "FilterThicknessMinimum": None, "FilterThicknessMaximum": 0}
    xray, warned = read(**header)
    assert (xray.scatter_scale, xray.filter_mm) == (0.3, 0.7)
    assert "xray.scatter_scale" in warned and "xray.filter_mm" in warned
    assert read({"scatter_scale": 1, "filter_mm": 0.6}, **header) == (EXPECTED, "")
    assert "grid" in read(XRay.named("w_al"), **header)[1]


@pytest.mark.parametrize(("step", "kvp"), [(0, 31), (0.05, 31.25), (2, None)])
def test_a_multi_frame_image_keeps_the_tube_in_its_functional_groups(read, tmp_path, step, kvp):
    image = pydicom.dcmread(path := multi_frame(tmp_path / "m.dcm"))
    image.AnodeTargetMaterial = "TUNGSTEN"
    foil = {"FilterMaterial": "ALUMINUM", "FilterThicknessMinimum": 0.3, "FilterThicknessMaximum": 0.3}
    image.SharedFunctionalGroupsSequence[0].XRayFilterSequence = [item(**foil), item(**foil)]
    for number, frame in enumerate(image.PerFrameFunctionalGroupsSequence):
        frame.FrameAcquisitionSequence = [item(KVP=f"{31 + step * number:.2f}")]
    image.save_as(path)
    xray, warned = read(path=path)
    assert xray == (kvp and replace(EXPECTED, kvp=kvp))
    assert ("from 31 to 51 kVp" in warned) == (kvp is None)


def test_a_voltage_that_is_no_number_does_not_spoil_the_scan(read, tmp_path):
    for file in dicom_folder(tmp_path / "e", **W_AL | {"KVP": "31.5"}).glob("IM*"):
        file.write_bytes(file.read_bytes().replace(b"31.5", b"n/a "))
    xray, warned = read(path=tmp_path / "e")
    assert xray is None and "kVp" in warned


def test_a_named_tube_wins_and_takes_only_what_it_leaves_open(read):
    assert read(XRay.named("w_rh")) == (XRay.named("w_rh", kvp=31).completed(40), "")
    assert read(XRay.named("w_al", kvp=28)) == (replace(EXPECTED, kvp=28), "")
    xray, warned = read(XRay.named("w_al"), KVP=None)
    assert f"{xray.kvp:g} is assumed" in warned


def test_single_keys_change_the_files_tube(read):
    assert read({"kvp": 29}) == read({"kvp": 29}, KVP=None) == (replace(EXPECTED, kvp=29), "")
    assert read({"filter": "Rh"})[0].filter_mm == 0.05
    with pytest.raises(InputError, match="needs a tube to change"):
        read({"kvp": 29}, AnodeTargetMaterial=None)
    with pytest.raises(InputError, match="for simulating"):
        read(XRay.named("any"))


def test_a_corrected_scan_keeps_its_tube(read, tmp_path):
    write_scan(tmp_path / "s.h5", replace(read_scan(dicom_folder(tmp_path / "d", **W_AL), SCANNER), corrected=True))
    xray, warned = read(XRay.named("mo_mo"), tmp_path / "s.h5")
    assert xray == EXPECTED and "never corrected twice" in warned


@pytest.mark.parametrize(("grid", "version"), [(None, 2), (False, 3), (True, 3)])
def test_only_a_file_of_version_3_names_a_grid(tmp_path, grid, version):
    scan = read_scan(dicom_folder(tmp_path / "d"), SCANNER, ScanOptions(xray=XRay.named("w_al", kvp=30, grid=grid)))
    write_scan(tmp_path / "scan.h5", scan)
    with h5py.File(tmp_path / "scan.h5") as file:
        assert (file.attrs["format_version"], "grid" in file.attrs["xray"]) == (version, version == 3)
    assert read_scan(tmp_path / "scan.h5").xray == scan.xray
