from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames

from dbt_lightning.correction.alignment.geometry_checks import check_geometry
from dbt_lightning.errors import InputError
from dbt_lightning.io import ScanOptions, read_scan
from tests.io.samples import BLANK, COUNTS, EXPECTED, SCANNER, THICKNESS_MM, dicom, dicom_folder, multi_frame

ANGLES = SCANNER.view_angles_deg()


@pytest.mark.parametrize("syntax", [None, uid.RLELossless, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_a_multi_frame_file_needs_no_options(tmp_path, syntax):
    scan = read_scan(multi_frame(tmp_path / "scan", syntax=syntax))
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-3)
    np.testing.assert_allclose(scan.geometry.vectors, SCANNER.build().vectors, atol=1e-4)
    assert scan.thickness_mm == THICKNESS_MM
    assert scan.geometry.grid.low_mm[0] == pytest.approx(SCANNER.gap_mm, abs=1)  # estimated, from 2 mm pixels


def test_lossless_jpeg_is_decoded_and_not_inverted(tmp_path):
    frames = []
    for view in COUNTS:
        sitk.WriteImage(sitk.GetImageFromArray(view), str(tmp_path / "one.dcm"), useCompression=True, compressor="JPEG")
        encoded = pydicom.dcmread(tmp_path / "one.dcm")
        frames += generate_frames(encoded.PixelData, number_of_frames=1)
    assert encoded.file_meta.TransferSyntaxUID == uid.JPEGLosslessSV1
    image = pydicom.dcmread(multi_frame(tmp_path / "scan"))
    image.PixelData, image.file_meta.TransferSyntaxUID = encapsulate(frames), uid.JPEGLosslessSV1
    image["PixelData"].VR, image["PixelData"].is_undefined_length = "OB", True
    image.save_as(tmp_path / "scan")
    np.testing.assert_allclose(read_scan(tmp_path / "scan").projections, EXPECTED, atol=1e-3)


def test_a_folder_is_put_in_order_and_tells_nothing_of_the_patient(tmp_path, caplog):
    scan = read_scan(dicom_folder(tmp_path / "d"), SCANNER)
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-3)
    assert "Skipped 1" in caplog.text
    assert "Secret" not in caplog.text


def test_views_without_numbers_are_sorted_by_angle(tmp_path):
    scan = read_scan(dicom_folder(tmp_path / "d", numbered=False), SCANNER)
    np.testing.assert_allclose(scan.geometry.angles_deg, ANGLES, atol=1e-4)
    np.testing.assert_allclose(scan.projections, EXPECTED, atol=1e-3)
    listed = read_scan(tmp_path / "d", SCANNER, ScanOptions(angles=ANGLES.tolist()))
    np.testing.assert_allclose(listed.projections, EXPECTED, atol=1e-3)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("sign", [1, -1])
def test_images_may_hang_any_way_round(tmp_path, turns, sign):
    scan = read_scan(dicom_folder(tmp_path / "d", np.rot90(COUNTS, turns, (1, 2)), angles=45 + sign * ANGLES))
    assert scan.geometry.detector_shape == SCANNER.detector_shape
    assert scan.thickness_mm == THICKNESS_MM
    assert check_geometry(scan) == []


def test_options_win_over_a_scanner_which_wins_over_headers_except_for_angles(tmp_path, caplog):
    uneven = ANGLES + np.random.default_rng(0).uniform(-0.4, 0.4, len(ANGLES))
    folder = dicom_folder(tmp_path / "d", angles=uneven, DistanceSourceToDetector=700)
    scan = read_scan(folder, SCANNER)
    np.testing.assert_allclose(
        scan.geometry.vectors, replace(SCANNER, angles_deg=list(uneven)).build().vectors, atol=1e-3
    )
    assert "source_to_detector_mm = 700" in caplog.text
    keys = {"source_to_detector_mm": 650, "pivot_mm": 45, "gap_mm": 3}
    scan = read_scan(folder, None, ScanOptions(geometry=keys, angles=ANGLES.tolist(), thickness_mm=50))
    np.testing.assert_allclose(scan.geometry.vectors, SCANNER.build().vectors, atol=1e-6)
    assert (scan.thickness_mm, scan.geometry.grid.low_mm[0]) == (50, 3)


def test_rescaling_and_a_falling_intensity_are_undone(tmp_path):
    falling = dicom_folder(
        tmp_path / "a", 65535 - COUNTS, PixelIntensityRelationship="LIN", PixelIntensityRelationshipSign=-1
    )
    shifted = dicom_folder(tmp_path / "b", COUNTS + 100, RescaleSlope=1, RescaleIntercept=-100)
    for folder in (falling, shifted):
        np.testing.assert_allclose(
            read_scan(folder, SCANNER, ScanOptions(blank=BLANK)).projections, EXPECTED, atol=1e-5
        )


def test_logarithms_for_display_are_refused(tmp_path):
    with pytest.raises(InputError, match="for processing"):
        read_scan(dicom_folder(tmp_path / "d", PixelIntensityRelationship="LOG"))


def test_mixed_series_are_refused(tmp_path):
    folder = dicom_folder(tmp_path / "d")
    dicom(COUNTS[0], SeriesInstanceUID="1.2.4").save_as(folder / "other", enforce_file_format=True)
    with pytest.raises(InputError, match="mixes 2 DICOM series"):
        read_scan(folder)


def test_a_copied_view_counts_once(tmp_path):
    folder = dicom_folder(tmp_path / "d")
    (folder / "IM3 (1)").write_bytes((folder / "IM3").read_bytes())
    assert read_scan(folder).geometry.views == len(COUNTS)


@pytest.mark.parametrize("length", [140, 400, 700, 3000, -10])
def test_one_cut_off_view_spoils_the_folder(tmp_path, length):
    folder = dicom_folder(tmp_path / "d")
    (folder / "IM3").write_bytes((folder / "IM3").read_bytes()[:length])
    with pytest.raises(InputError, match="cut off") as error:
        read_scan(folder)
    assert "Secret" not in str(error.value)


@pytest.mark.parametrize("syntax", [None, uid.RLELossless])
def test_a_cut_off_multi_frame_file_is_refused(tmp_path, syntax):
    path = multi_frame(tmp_path / "scan", syntax=syntax)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="cut off"):
        read_scan(path)


def test_hologics_private_format_is_refused_by_name(tmp_path):
    image = dicom(COUNTS[0], uid.SecondaryCaptureImageStorage)
    image.private_block(0x7E01, "HOLOGIC, Inc.", create=True).add_new(0x12, "OB", b"\0" * 64)
    image.save_as(tmp_path / "scan", enforce_file_format=True)
    with pytest.raises(InputError, match="Hologic's private format"):
        read_scan(tmp_path / "scan")


def test_a_huge_claim_is_refused(tmp_path):
    dicom(COUNTS, NumberOfFrames=10**9).save_as(tmp_path / "scan", enforce_file_format=True)
    with pytest.raises(InputError, match="the limit is"):
        read_scan(tmp_path / "scan")
