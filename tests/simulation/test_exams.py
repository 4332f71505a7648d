"""Simulated exams in DICOM, read here with pydicom alone, and the flaws of real exams."""

import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import torch

import dbt_lightning as dbt
from dbt_lightning.cli.main import main
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.physics import beam
from dbt_lightning.physics.materials import PMMA
from dbt_lightning.physics.spectrum import Spectrum
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation import Tissue, VoxelPhantom
from dbt_lightning.simulation.units import UNITS

SMALL = {"detector_shape": [40, 64], "pixel_mm": [2.0, 2.0]}
HOLOGIC, PRISTINA = "hologic_dimensions", "ge_pristina"


def exam(folder, name=HOLOGIC, **keys):
    """The truth, the headers in the views' order, and the stored pixels."""
    keys = keys if "phantom" in keys else {"thickness_mm": 50} | keys
    scan = dbt.simulate({"name": name, **SMALL}, out=folder, **keys)
    images = sorted(map(pydicom.dcmread, folder.iterdir()), key=lambda image: image.InstanceNumber)
    return scan, images, np.concatenate([each.pixel_array.reshape(-1, 64, 40) for each in images])


def block(name=HOLOGIC, lesions=()):
    """Fat, 40 x 60 x 80 mm."""
    labels = np.full((20, 30, 40), Tissue.ADIPOSE, np.uint8)
    phantom = VoxelPhantom(labels, Grid(labels.shape, (2, 2, 2)))
    return phantom.placed(dbt.scanner(name, **SMALL)).with_lesions(lesions)


def values(image, keyword):
    return [element.value for element in image.iterall() if element.keyword == keyword]


@pytest.mark.parametrize(
    ("name", "files", "views", "ceiling"),
    [(HOLOGIC, 1, 15, 1794), (PRISTINA, 9, 9, 3648), ("ge_senoclaire", 9, 9, 3648)],
)
def test_the_public_forms_have_marked_air_and_no_patient(tmp_path, name, files, views, ceiling):
    scan, images, pixels = exam(tmp_path, name)
    first = images[0]
    assert (len(images), len(pixels), first.BitsStored) == (files, views, 14)
    assert first.file_meta.TransferSyntaxUID.is_implicit_VR == (name == HOLOGIC)
    assert ("Breast Projection" if name == HOLOGIC else "Mammography") in first.SOPClassUID.name
    assert first.SOPClassUID.name.endswith("For Processing") and not first.PatientName and not first.PatientID
    assert set(pixels[pixels > ceiling]) == {16383} and (pixels[:, 5:-5, -5] == 16383).all()
    assert 400 < np.median(pixels[views // 2].T[scan.projections[views // 2] > 1.5]) < 700
    assert sum(float(image.EntranceDoseInmGy) for image in images) == pytest.approx(scan.air_kerma_mgy, rel=1e-4)


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dicom3tools")
@pytest.mark.parametrize("name", UNITS)
def test_the_validator_finds_no_error(tmp_path, name):
    exam(tmp_path, name, view="mlo", laterality="R")
    said = subprocess.run(["dciodvfy", next(tmp_path.iterdir())], capture_output=True, text=True).stderr
    assert "Image" in said and "Error" not in said


@pytest.mark.parametrize(("side", "letters", "wall"), [("L", ["A", "FR"], 0), ("R", ["P", "FL"], -1)])
def test_an_oblique_view_hangs_with_the_axilla_on_top(tmp_path, side, letters, wall):
    scan, images, pixels = exam(tmp_path, view="mlo", laterality=side)
    assert dbt.read_scan(tmp_path).positioning == replace(scan.positioning, has_implant=False)
    tissue = pixels[7] < 16383
    assert images[0].PatientOrientation == letters
    assert tissue[0, wall] and not tissue[-1].any() and not tissue[:, -1 - wall].any()


@pytest.mark.parametrize(("name", "side", "seed"), [(HOLOGIC, "R", 0), (PRISTINA, "L", 0), (PRISTINA, "R", 1)])
def test_a_marker_lands_where_the_header_says(tmp_path, name, side, seed):
    """A ball on the patient's right, whose shadow moves against the source."""
    phantom = block(name, [Lesion("metal", (55, 30, 20), (2, 2, 2))])
    _, images, pixels = exam(tmp_path, name, phantom=phantom, laterality=side, seed=seed, photons=None)
    rows = np.array([view[5:-5, 5:-5].min(1).argmin() + 5 for view in pixels]) - 31.5
    toward_right = 1 if images[0].PatientOrientation[1] == "R" else -1
    assert 2 * toward_right * rows[len(rows) // 2] == pytest.approx(20 * 680 / 625, abs=2)
    angles = np.array([float(angle) for image in images for angle in values(image, "DetectorSecondaryAngle")])
    assert np.corrcoef(angles, rows)[0, 1] < -0.9
    assert (toward_right * angles[0] > 0) == bool(seed)


def test_hologics_private_matrices_project_as_the_geometry_does(tmp_path):
    scan, (image,), _ = exam(tmp_path)
    lines = [line.split() for line in image[0x00191060].value.decode().splitlines()[4:]]
    matrices = np.array([float(line[3]) for line in lines if len(line) == 4]).reshape(3, 4, 15)
    row, col, scale = np.einsum("ijv,j->iv", matrices, [50, 30, 10, 1])
    np.testing.assert_allclose(
        np.stack([row, col], 1) / scale[:, None], scan.geometry.pixel_of([[50, 30, 10]])[:, 0], 1e-4
    )


def test_the_header_has_its_flaws_and_the_scan_stays_true(tmp_path):
    flaws = {"thickness_error_mm": -3, "kvp_error": 1, "missing_tags": ["FilterMaterial", "Grid"]}
    scan, (image,), pixels = exam(tmp_path / "a", xray={"kvp": 30, "grid": True}, flaws=flaws)
    _, (true,), same = exam(tmp_path / "b", xray={"kvp": 30, "grid": True})
    assert (image.BodyPartThickness, image.KVP, scan.thickness_mm, scan.xray.kvp) == (47, 31, 50, 30)
    assert not values(image, "Grid") + values(image, "FilterMaterial") and (pixels == same).all()
    assert values(true, "FilterMaterial") == ["ALUMINUM"] and "FOCUSED" in values(true, "Grid")[0]


def test_readings_are_linear_above_the_offset_and_can_be_plainly_clipped(tmp_path):
    scan, _, pixels = exam(tmp_path / "a", flaws={"saturation": "none", "offset": 300})
    shares = scan.projections.neg().exp().numpy().swapaxes(1, 2)
    air, offset = np.polyfit(shares.ravel(), pixels.ravel(), 1)
    assert offset == pytest.approx(300, abs=0.1) and np.abs(air * shares + 300 - pixels).max() < 0.6
    assert (exam(tmp_path / "b", flaws={"saturation": "clipped", "offset": 300})[2] == pixels.clip(max=1794)).all()


def test_exposure_control_gives_a_thick_breast_more_dose_for_the_same_photons_behind_it(tmp_path):
    thin, thick = (exam(tmp_path / str(mm), thickness_mm=mm, xray={"kvp": 30})[0] for mm in (30, 70))
    behind = [scan.blank_counts * np.exp(-scan.projections[7, 2:8, 28:36].numpy()).mean() for scan in (thin, thick)]
    assert behind[0] == pytest.approx(behind[1], rel=0.35) and thick.air_kerma_mgy > 3 * thin.air_kerma_mgy


def test_the_air_kerma_is_that_of_the_photons_counted(tmp_path):
    scan = exam(tmp_path, xray={"absorber": "ideal", "support_mm": 0}, photons=1e6)[0]
    photons = beam.emitted(scan.xray) * np.exp(-beam.per_mm(PMMA) * 2.4)
    kev_per_g = Spectrum(beam.ENERGIES_KEV, photons / photons.sum()).air_kerma() * 15e6 / 0.04 * (700 / 625) ** 2
    assert scan.air_kerma_mgy == pytest.approx(kev_per_g * 1.602e-10, rel=0.05)


def test_a_new_exam_replaces_the_old_one_only_when_asked(tmp_path):
    words = f"simulate geometry={PRISTINA} geometry.binning=40 flaws.missing_tags=[Grid] xray.kvp=30".split()
    main([*words, f"out={tmp_path}"])
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="overwrite"):
        dbt.simulate(PRISTINA, out=tmp_path)
    main([*words, f"out={tmp_path}", "seed=1", "overwrite=true"])
    assert len(list(tmp_path.glob("*.dcm"))) == 9 and (tmp_path / "notes.txt").exists()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"geometry": "mammo890i"}, "has none"),
        ({"geometry": {"name": HOLOGIC, "flip_cols": True}}, "flip_cols"),
        ({"flaws": {"missing_tags": ["Filtermaterial"]}}, "FilterMaterial"),
        ({"flaws": {"thickness_error_mm": 3}, "out": None}, "only DICOM"),
        ({"flaws": {"spot_paddle_mm": 40}}, "would sink"),
        ({"correct": True}, "correct="),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        dbt.simulate(**{"geometry": {"name": HOLOGIC, **SMALL}, "thickness_mm": 40, "out": tmp_path / "a"} | keys)
    assert not list(tmp_path.iterdir())


def heights_mm(scan):
    return scan.label.sum(0).numpy() * scan.geometry.voxel_mm[0] / 0.0512


def test_a_tilted_paddle_falls_toward_the_nipple_and_takes_lesions_along(tmp_path):
    speck = Lesion("calcification", (25 + 38, 50, 30), (0.1, 0.1, 0.1))
    scan, (image,), _ = exam(tmp_path, phantom=block(lesions=[speck]), paddle_tilt_deg=10)
    top = 40 - np.tan(np.radians(10)) * np.arange(1, 60, 2)
    np.testing.assert_allclose(heights_mm(scan)[:30, 32], top, atol=0.01)
    assert image.BodyPartThickness == 40 and scan.lesions[0].center_mm[0] == pytest.approx(25 + 0.95 * 31.18, abs=0.01)


def test_the_header_states_the_thickness_under_a_spot_paddle(tmp_path):
    scan, (image,), _ = exam(tmp_path, phantom=block(), flaws={"spot_paddle_mm": 15})
    assert image.BodyPartThickness == 25 and scan.thickness_mm == 40
    np.testing.assert_allclose(heights_mm(scan)[[10, 28], [32, 14]], [25, 40], atol=0.01)


def shadow_rows_mm(**flaws):
    """Where a speck's shadow lies in each view, and the scan."""
    fine = {"name": HOLOGIC, "detector_shape": [140, 100], "pixel_mm": [0.5, 0.5], "views": 3}
    empty = VoxelPhantom(np.zeros((2, 2, 2), np.float32), Grid((2, 2, 2), (1, 1, 1)))
    balls = [Lesion("calcification", (30, y, 0), (1, 1, 1)) for y in (55, 15)]
    empty.thickness_mm = 10
    views = dbt.simulate(fine, phantom=empty.with_lesions(balls), photons=None, flaws=flaws).projections.sum(2)
    return np.array([(half * torch.arange(70)).sum(1) / half.sum(1) / 2 for half in views.split(70, 1)])


def test_a_drift_moves_all_of_the_breast_and_creep_only_a_patch():
    still = shadow_rows_mm()
    steady = 700 / 670 * np.array([-0.5, 0, 0.5])
    drift = shadow_rows_mm(motion_mm=1, motion="drift", motion_toward="chest_wall")
    np.testing.assert_allclose(drift - still, [-steady, -steady], atol=0.03)
    np.testing.assert_allclose(shadow_rows_mm(creep_mm=1) - still, [steady, 0 * steady], atol=0.03)


@pytest.mark.parametrize(("key", "mm3"), [("eggshells", 2.5**3 - 2.1**3), ("solid_calcifications", 2**3)])
def test_benign_calcifications_hold_their_calcium_and_are_no_findings(key, mm3):
    geometry = {"name": HOLOGIC, "detector_shape": [60, 160], "pixel_mm": [0.5, 0.5], "views": 1}
    plain, scan = (dbt.simulate(geometry, phantom=block(), photons=None, flaws={key: count}) for count in (0, 1))
    added = float((scan.label - plain.label).sum()) * 0.25 / (0.88 - 0.0512)
    assert added == pytest.approx(4 / 3 * np.pi * mm3, rel=0.2) and not scan.lesions


def test_a_phantom_file_that_is_larger_than_the_volume_is_scanned_whole(tmp_path):
    np.save(path := tmp_path / "block.npy", np.full((20, 30, 40), 0.05, np.float32))
    roomy = {"name": HOLOGIC, **SMALL, "views": 3}
    full, cut = (
        dbt.simulate(geometry, phantom=path, voxel_mm=2, photons=None)
        for geometry in (roomy, roomy | {"volume_shape": [30, 20, 30]})
    )
    torch.testing.assert_close(cut.projections, full.projections, atol=1e-3, rtol=0)
    torch.testing.assert_close(cut.label, full.label[:, :20, 17:47])
    with pytest.raises(InputError, match="voxel_mm"):
        dbt.simulate(roomy, phantom=path, voxel_mm=20)


def test_tissue_beside_the_volume_takes_part_in_monte_carlo_scatter():
    """A slanted beam enters through it. Without it, the support there would be lit as if through air."""
    geometry = dbt.scanner("siemens_inspiration", angles_deg=[25], detector_shape=[10, 10], pixel_mm=[5, 5])
    wide = geometry.with_grid(geometry.grid.crop(2, -15, 25))
    slab = VoxelPhantom(np.full(wide.volume_shape, 0.0512, np.float32), wide.grid).placed(wide)
    xray = {"name": "w_rh", "scatter": "monte_carlo", "scatter_photons": 400_000}
    expected = dbt.simulate(wide, phantom=slab, xray=xray, photons=None).projections.mean()
    slab.extent_x_mm = (-100, 100)
    found = dbt.simulate(geometry, phantom=slab, xray=xray, photons=None).projections.mean()
    assert float(found) == pytest.approx(float(expected), abs=0.03)
