from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dbt_lightning.commands.read_scan import sources
from dbt_lightning.commands.scanner import whole_scanner
from tests.io.samples import COUNTS, SCANNER, dicom_folder
from tests.typed import arguments

YAML = """# Gerät
source_to_detector_mm: 650
pivot_mm: 45
gap_mm: 10
views: 11
first_angle_deg: 15
last_angle_deg: -15
detector_shape: [44, 96]
pixel_mm: [2, 2]
"""
SUMMARY = "11 views over 30 degrees, 44 x 96 pixels of 2 x 2 mm"


@pytest.fixture
def files(tmp_path):
    np.save(tmp_path / "scan.npy", COUNTS)
    (tmp_path / "mine.yaml").write_text(YAML, encoding="utf-8")


def test_it_describes_a_scan_and_draws_it_without_replacing_a_picture(dbt, files):
    Path("inspect.png").write_text("precious")
    outcome = dbt("inspect", "scan.npy", "geometry=mine.yaml")
    assert SUMMARY in outcome.out
    assert "no sign of a wrong geometry" in outcome.out
    assert not outcome.err
    assert np.asarray(Image.open("inspect-2.png")).std() > 10
    assert "already exists" in dbt("inspect", "scan.npy", "geometry=mine.yaml", "out=inspect.png", ok=False).err
    assert Path("inspect.png").read_text() == "precious"


def test_it_warns_of_reversed_angles_and_the_named_option_mends_them(dbt, files):
    words = (
        "inspect",
        "scan=scan.npy",
        "geometry=mine.yaml",
        "geometry.first_angle_deg=-15",
        "geometry.last_angle_deg=15",
    )
    assert "reverse_angles=true" in dbt(*words).err
    assert not dbt(*words, "reverse_angles=true").err


def test_keys_win_over_headers_with_no_geometry_named(dbt, tmp_path):
    dicom_folder(tmp_path / "d")
    outcome = dbt("inspect", "d", "geometry.pivot_mm=0", "geometry.binning=2", "geometry.keep_views=5")
    assert "5 views over 12 degrees, 22 x 48 pixels" in outcome.out
    assert "Assumed" not in outcome.err
    assert "Secret" not in outcome.out + outcome.err


def test_awkward_paths_need_only_the_shells_quotes(dbt, tmp_path):
    folder = tmp_path / "d'é, [1] a=b (${x})"
    folder.mkdir()
    COUNTS.T.astype(">u2").tofile(folder / "s.raw")
    (folder / "g.yaml").write_text(YAML, encoding="utf-8")
    np.savetxt(folder / "a.csv", SCANNER.view_angles_deg())
    words = [
        f"{key}={folder.name}/{name}" for key, name in (("scan", "s.raw"), ("geometry", "g.yaml"), ("angles", "a.csv"))
    ]
    outcome = dbt(
        "inspect", *words, "raw_shape=[96,44,11]", "raw_dtype=>u2", "axes=col,row,view", f"out={folder}/p.png"
    )
    assert SUMMARY in outcome.out
    assert (folder / "p.png").exists()


def test_a_bad_scan_leaves_no_picture(dbt, files):
    assert "geometry=NAME" in dbt("inspect", "scan.npy", ok=False).err
    assert "There is no file" in dbt("inspect", "scan.npy", "geometry=other.yaml", ok=False).err
    assert not list(Path().glob("*.png"))


@pytest.mark.parametrize(
    "data",
    [
        YAML.replace("\n", "\r\n").encode("utf-16"),
        YAML.replace(": ", ":\t").encode("utf-8-sig"),
        YAML.replace("45", "45,0").encode("cp1252"),
        YAML.replace("45", "045").replace("-15", "−15").encode(),
    ],
)
def test_a_geometry_file_reads_the_same_however_it_was_saved(dbt, files, data):
    Path("conf/geometry").mkdir(parents=True)
    Path("conf/geometry/mine.yaml").write_bytes(data)

    def scanner(*words):
        given = arguments("inspect", *words)
        return whole_scanner(given["geometry"], given.get("config_dir"))

    assert scanner("geometry=mine", "--config-dir", "conf") == scanner("geometry=mine.yaml")


def test_a_geometry_file_may_leave_keys_to_the_headers(dbt, tmp_path):
    dicom_folder(tmp_path / "d")
    Path("part.yaml").write_text("pivot_mm: 0\nbinning: 2\n")
    outcome = dbt("inspect", "d", "geometry=part.yaml")
    assert "22 x 48 pixels of 4 x 4 mm" in outcome.out
    assert "Assumed" not in outcome.err


def test_decimal_commas_in_a_list_are_refused(dbt, files):
    Path("mine.yaml").write_text(YAML + "angles_deg: [-7,5, 0, 7,5]\n", encoding="utf-8")
    assert "Line 10" in dbt("inspect", "scan.npy", "geometry=mine.yaml", ok=False).err


def test_patterns_expand_in_natural_order(tmp_path):
    folder = tmp_path / "set [a]"
    folder.mkdir()
    for name in ("s10.h5", "s9.h5", "notes.txt"):
        (folder / name).touch()
    assert [path.name for path in sources(f"{folder}/*.h5")] == ["s9.h5", "s10.h5"]
