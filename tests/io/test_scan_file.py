from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

from dbt_lightning.errors import InputError
from dbt_lightning.io import ScanOptions, read_scan, write_scan
from dbt_lightning.scan import Detector, Lesion, Scan
from dbt_lightning.xray import XRay
from tests.io.samples import EXPECTED, SCANNER


@pytest.fixture
def scan():
    return Scan(
        torch.tensor(EXPECTED).float(),
        SCANNER.build(),
        blank_counts=torch.arange(1.0, 12).view(-1, 1, 1),
        thickness_mm=40.1,
        label=torch.rand(SCANNER.volume_shape, generator=torch.Generator().manual_seed(0)),
        detector=Detector(0.7, 3.0, ((0.0, 1.0), (5.0, 0.2))),
        lesions=(Lesion("mass", (25.0, 30.0, 20.0), (5.0, 5.0, 5.0)),),
    )


@pytest.fixture
def path(tmp_path, scan):
    write_scan(tmp_path / "scan.h5", scan)
    return tmp_path / "scan.h5"


def test_everything_comes_back(scan, path):
    again = read_scan(path)
    for name, value in vars(scan).items():
        assert torch.equal(getattr(again, name), value) if torch.is_tensor(value) else getattr(again, name) == value


def test_a_stored_file_of_version_1_opens():
    scan = read_scan(Path(__file__).parents[1] / "stored" / "scan_v1.h5")
    assert scan.projections.flatten().tolist() == [n / 32 for n in range(24)]
    assert scan.label.shape == (2, 2, 3)
    assert (scan.xray, scan.corrected) == (XRay(), False)
    assert (scan.blank_counts, scan.thickness_mm, scan.detector) == (1000, 2, Detector(0.7, 3))
    assert scan.lesions == (Lesion("calcification", (1, 1, 0), (0.1, 0.1, 0.1)),)
    np.testing.assert_allclose(scan.geometry.angles_deg, [-20, 0, 20], atol=1e-6)


@pytest.mark.parametrize(
    ("xray", "corrected"),
    [
        (None, False),
        (XRay(), False),
        (XRay.named("mo_rh", kvp=27).completed(40), False),
        (XRay.named("w_al", spectrum=((15, 1), (25, 2))).completed(40), True),
    ],
)
def test_the_tube_comes_back(scan, path, xray, corrected):
    write_scan(path, replace(scan, xray=xray, corrected=corrected))
    again = read_scan(path)
    assert (again.xray, again.corrected) == (xray, corrected)


def test_a_file_from_before_tubes_has_an_unknown_one_unless_it_has_a_label(path):
    with h5py.File(path, "r+") as file:
        del file.attrs["xray"], file.attrs["corrected"], file["label"]
    assert read_scan(path).xray is None


def test_a_newer_version_is_refused(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 5
    with pytest.raises(InputError, match=r"version 5.*Upgrade"):
        read_scan(path)


@pytest.mark.parametrize("kind", ["link", "virtual", "external"])
def test_other_files_are_not_followed(path, scan, kind):
    other = path.with_name("other.h5")
    write_scan(other, scan)
    with h5py.File(path, "r+") as file:
        del file["projections"]
        if kind == "link":
            file["projections"] = h5py.ExternalLink(str(other), "projections")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(EXPECTED.shape, "f4")
            layout[:] = h5py.VirtualSource(str(other), "projections", EXPECTED.shape)
            file.create_virtual_dataset("projections", layout)
        else:
            file.create_dataset("projections", EXPECTED.shape, "f4", external=[(str(other), 0, EXPECTED.size * 4)])
    with pytest.raises(InputError, match="not followed"):
        read_scan(path)


def test_binning_and_chosen_views_apply_to_its_own_geometry(path):
    keys = {"binning": 2, "keep_views": [0, 5, 10]}
    small = read_scan(path, None, ScanOptions(geometry=keys))
    assert small.geometry == replace(SCANNER, **keys).build()
    assert small.blank_counts.flatten().tolist() == [4, 24, 44]
    write_scan(path, small)
    assert read_scan(path, None, ScanOptions(geometry={"binning": 2})).geometry == small.geometry
    assert read_scan(path, replace(SCANNER, **keys)).geometry == small.geometry


def test_explicit_options_change_it(path):
    options = ScanOptions(geometry={"flip_cols": True, "voxel_mm": (5, 4, 4)}, reverse_angles=True, thickness_mm=30)
    scan = read_scan(path, None, options)
    expected = replace(SCANNER, flip_cols=True, first_angle_deg=-15, last_angle_deg=15).build()
    np.testing.assert_allclose(scan.geometry.vectors, expected.vectors, atol=1e-9)
    assert (scan.label.shape, scan.thickness_mm) == ((10, 20, 40), 30)


@pytest.mark.parametrize("kind", [{}, {"detector_turn": 0.28, "flip_cols": True}, {"detector_turn": 1, "binning": 4}])
def test_angles_and_distances_can_be_changed(path, kind):
    scanner = replace(SCANNER, **kind)
    write_scan(path, Scan(torch.zeros(scanner.build().projection_shape), scanner.build()))
    keys = {"angles_deg": np.linspace(-9, 12, 11).tolist(), "source_to_detector_mm": 600, "gap_mm": 12}
    changed, expected = read_scan(path, None, ScanOptions(geometry=keys)).geometry, replace(scanner, **keys).build()
    np.testing.assert_allclose(changed.vectors, expected.vectors, atol=1e-5)
    assert (changed.grid, changed.binning) == (expected.grid, expected.binning)
    with pytest.raises(InputError, match="11 views, but 3 angles"):
        read_scan(path, None, ScanOptions(angles=[-5, 0, 5]))
