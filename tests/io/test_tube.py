"""The tube, from DICOM headers, scan files and the user's keys."""

from dataclasses import replace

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
def read(tmp_path):
    def tube(xray=None, path=None, **header):
        """The object is a slab, so the views change nothing of what the header says."""
        scan = read_scan(path or dicom_folder(tmp_path / "d", **W_AL | header), SCANNER, ScanOptions(xray=xray))
        # A header that rules out a grid gives False, which is the same beam as a grid that nobody mentions.
        return scan.xray and replace(scan.xray, grid=scan.xray.grid or None)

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
    assert read(**header) == replace(EXPECTED, **changes)
    assert "from the DICOM header" in caplog.text


@pytest.mark.parametrize(
    ("header", "why"),
    [
        ({"KVP": 300}, "kvp must be"),
        ({"AnodeTargetMaterial": "RHENIUM"}, "Rhenium"),
        ({"FilterMaterial": "NIOBIUM"}, "Niobium"),
        ({"FilterMaterial": ["ALUMINUM", "COPPER"]}, "Al and Cu"),
        ({"FilterThicknessMinimum": 700, "FilterThicknessMaximum": 700}, "filter_mm must be"),
    ],
)
def test_a_tube_that_cannot_be_modelled_is_refused_until_one_is_named(read, header, why):
    with pytest.raises(InputError, match=f"{why}.*xray="):
        read(**header)
    assert read(XRay(), **header) == XRay()


@pytest.mark.parametrize(
    ("header", "changes"),
    [
        ({"KVP": None}, {"kvp": 30}),
        ({"AnodeTargetMaterial": None}, {}),
        ({"FilterMaterial": None, "Manufacturer": "HOLOGIC"}, {"filter_mm": 0.7}),
        ({"FilterMaterial": None, "Manufacturer": "SIEMENS"}, {"filter": "Rh", "filter_mm": 0.05}),
        ({"FilterThicknessMinimum": None, "FilterThicknessMaximum": 0}, {"filter_mm": 0.7}),
        ({"Grid": ["RECIPROCATING", "FOCUSED"]}, {"scatter_scale": 0.3}),
        ({"Grid": None, "Manufacturer": "GE MEDICAL SYSTEMS"}, {"scatter_scale": 0.3}),
    ],
)
def test_what_a_header_leaves_out_is_what_is_usual(read, header, changes):
    assert read(**header) == replace(EXPECTED, **changes)


def test_the_users_keys_replace_what_is_usual_and_a_named_tube_keeps_the_headers_grid(read):
    header = {"Grid": "FOCUSED", "FilterThicknessMinimum": None, "FilterThicknessMaximum": 0}
    assert read({"scatter_scale": 1, "filter_mm": 0.6}, **header) == EXPECTED
    assert read(XRay.named("w_al"), **header).scatter_scale == 0.3


@pytest.mark.parametrize(("step", "kvp"), [(0, 31), (0.05, 31.25), (2, None)])
def test_a_multi_frame_image_keeps_the_tube_in_its_functional_groups(read, tmp_path, step, kvp):
    image = pydicom.dcmread(path := multi_frame(tmp_path / "m.dcm"))
    image.AnodeTargetMaterial = "TUNGSTEN"
    foil = {"FilterMaterial": "ALUMINUM", "FilterThicknessMinimum": 0.3, "FilterThicknessMaximum": 0.3}
    image.SharedFunctionalGroupsSequence[0].XRayFilterSequence = [item(**foil), item(**foil)]
    for number, frame in enumerate(image.PerFrameFunctionalGroupsSequence):
        frame.FrameAcquisitionSequence = [item(KVP=f"{31 + step * number:.2f}")]
    image.save_as(path)
    if kvp:
        assert read(path=path) == replace(EXPECTED, kvp=kvp)
    else:
        with pytest.raises(InputError, match="from 31 to 51 kVp"):
            read(path=path)


def test_a_voltage_that_is_no_number_counts_as_missing(read, tmp_path):
    for file in dicom_folder(tmp_path / "e", **W_AL | {"KVP": "31.5"}).glob("IM*"):
        file.write_bytes(file.read_bytes().replace(b"31.5", b"n/a "))
    assert read(path=tmp_path / "e") == replace(EXPECTED, kvp=30)


def test_a_named_tube_wins_and_takes_only_what_it_leaves_open(read):
    assert read(XRay.named("w_rh")) == XRay.named("w_rh", kvp=31).completed(40)
    assert read(XRay.named("w_al", kvp=28)) == replace(EXPECTED, kvp=28)


def test_single_keys_change_the_files_tube(read):
    assert read({"kvp": 29}) == read({"kvp": 29}, KVP=None) == replace(EXPECTED, kvp=29)
    assert read({"filter": "Rh"}).filter_mm == 0.05
    with pytest.raises(InputError, match="needs a tube to change"):
        read({"kvp": 29}, AnodeTargetMaterial=None, FilterMaterial=None, KVP=None)
    with pytest.raises(InputError, match="for simulating"):
        read(XRay.named("any"))


def test_a_corrected_scan_takes_no_other_tube(read, tmp_path):
    write_scan(tmp_path / "s.h5", replace(read_scan(dicom_folder(tmp_path / "d", **W_AL), SCANNER), corrected=True))
    assert read(path=tmp_path / "s.h5") == EXPECTED
    assert read(XRay.named("mo_mo"), tmp_path / "s.h5") == EXPECTED
