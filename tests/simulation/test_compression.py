"""Pressing patients' breasts between plates."""

import numpy as np
import pytest
from scipy import ndimage

import dbt_lightning as dbt
from dbt_lightning.cli.main import main
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io import read_scan, read_volume, write_volume
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation import VoxelPhantom, random_breast
from dbt_lightning.training import PhantomFolder
from dbt_lightning.training.data.source import Draw
from tests.anatomy import gland_share, hanging_breast, lisbon_exam, share_within_patients_outlines, volume_changes

PATIENT = hanging_breast()
SCANNER = {"name": "hologic_dimensions", "binning": 16, "views": 5}
VALUES = attenuation_per_mm()


def cm3(mask, grid):
    return np.count_nonzero(mask) * np.prod(grid.voxel_mm) / 1000


def labels_of(breast):
    grid = breast.grid.divided_into(np.ceil(breast.grid.size_mm / (0.5, 1, 1)))
    return breast.tissues(grid), grid


@pytest.fixture
def file(tmp_path):
    write_volume(path := tmp_path / "mri.nii.gz", PATIENT.values, PATIENT.grid)
    return path


@pytest.mark.parametrize("seed", range(6))
def test_a_breast_keeps_its_volume_and_its_gland_and_does_not_fold(seed):
    rng = np.random.default_rng(seed)
    patient = hanging_breast(rng.uniform((32, 35, 32), (55, 90, 55)), rng.uniform(1.2, 2), seed)
    thickness = rng.uniform(25, 50)
    keys = {"view": ("cc", "mlo")[seed % 2], "paddle_tilt_deg": 4.0 * (seed % 3 == 0), "add_structure": seed > 2}
    breast = dbt.compress(patient, thickness, **keys)
    labels, grid = labels_of(breast)
    assert cm3(labels, grid) == pytest.approx(cm3(patient.values, patient.grid), rel=0.02)
    assert gland_share(labels) == pytest.approx(gland_share(patient.values), abs=0.01)
    assert grid.size_mm[0] == pytest.approx(thickness) and labels[0].any() and labels[-1].any()
    changes = volume_changes(breast, 4)
    assert changes.min() > 0.8 * np.median(changes) and changes.max() < 1.25 * np.median(changes)


def test_the_skin_is_rebuilt_and_the_paddle_tilts():
    breast = dbt.compress(PATIENT, 40, paddle_tilt_deg=5)
    near, far = (breast.tissues(Grid((900, 1, 9), (0.05, 1, 3), (20, y, 0)))[:, 0] for y in (3, 23))
    assert 0.05 * (near == Tissue.SKIN).sum(0).mean() / 2 == pytest.approx(1.5, abs=0.4)
    assert 0.05 * ((near > 0).sum(0) - (far > 0).sum(0)).mean() == pytest.approx(20 * np.tan(np.radians(5)), abs=0.1)


@pytest.mark.parametrize(
    ("view", "side", "above", "aside"), [("cc", "L", 1, 1), ("mlo", "L", 1, -1), ("mlo", "R", 1, 1)]
)
def test_a_tumour_stays_a_lesion_with_its_volume_and_its_place(view, side, above, aside):
    """It lies toward the head and the right. The head turns to -x for a left oblique view, and to +x for a right."""
    breast = dbt.compress(PATIENT, 40, view=view, laterality=side)
    (lesion,) = breast.lesions
    grid = Grid((50, 90, 120), (0.4,) * 3, lesion.center_mm)
    drawn = np.isclose(breast.attenuation(grid), VALUES[Tissue.MASS], atol=1e-3) & (breast.tissues(grid) < Tissue.SKIN)
    assert cm3(drawn, grid) == pytest.approx(cm3(PATIENT.values == Tissue.MASS, PATIENT.grid), rel=0.15)
    assert grid.point_at(np.argwhere(drawn).mean(0)) == pytest.approx(lesion.center_mm, abs=0.5)
    assert tuple(np.sign(np.subtract(lesion.center_mm, (19, 0, 0))[::2])) == (above, aside)
    assert not (breast.tissues(grid) == Tissue.MASS).any()


def test_one_of_two_breasts_is_cut_from_the_chest():
    small = hanging_breast((36, 50, 32))
    body = np.zeros((110, 64, 150), np.uint8)
    body[:, :4], body[:, 4:12], body[:, 12:14] = Tissue.MUSCLE, Tissue.ADIPOSE, Tissue.SKIN
    for breast, first in ((PATIENT, 10), (small, 90)):
        depth, length, width = breast.values.shape
        body[25 : 25 + depth, 14 : 14 + length, first : first + width] = breast.values
    both = VoxelPhantom(body, Grid(body.shape, PATIENT.grid.voxel_mm))
    for side, breast in (("L", PATIENT), ("R", small)):
        assert cm3(*labels_of(dbt.compress(both, 35, laterality=side))) == pytest.approx(
            cm3(breast.values, breast.grid), rel=0.02
        )


@pytest.mark.parametrize(("table", "scale"), [("dbt", 1), ("ct", 1), ("ct", 0.92)])
def test_noisy_attenuation_at_any_energy_becomes_that_of_tomosynthesis(table, scale):
    labels = np.where(PATIENT.values == Tissue.MASS, Tissue.GLAND, PATIENT.values)
    values = scale * attenuation_per_mm(table)[labels] + np.random.default_rng(0).normal(0, 8e-4, labels.shape)
    breast = dbt.compress(VoxelPhantom(values.astype(np.float32), PATIENT.grid), 40)
    found, grid = labels_of(breast)
    assert cm3(found, grid) == pytest.approx(cm3(labels, PATIENT.grid), rel=0.02)
    inner = np.isin(found, (Tissue.GLAND, Tissue.ADIPOSE))
    share = (breast.background(grid)[inner].mean() - VALUES[Tissue.ADIPOSE]) / np.diff(VALUES[1:3])[0]
    assert (share, gland_share(found)) == pytest.approx((gland_share(labels),) * 2, abs=0.02)


def test_added_structure_is_fine_and_leaves_the_gland_where_it_was():
    grid = Grid((20, 200, 200), (0.25,) * 3, (20, 28, 0))
    plain, fine = (dbt.compress(PATIENT, 40, add_structure=add).tissues(grid) == Tissue.GLAND for add in (False, True))
    assert np.count_nonzero(np.diff(fine)) > 2 * np.count_nonzero(np.diff(plain))
    assert np.corrcoef([ndimage.gaussian_filter(1.0 * each, 4).ravel() for each in (plain, fine)])[0, 1] > 0.9


@pytest.mark.parametrize("dense", [False, True])
def test_added_structure_keeps_the_gland_of_extreme_breasts(dense):
    labels = PATIENT.values.copy()
    changed = labels[:, 3:] if dense else labels[:, :-18]
    changed[changed == (Tissue.ADIPOSE if dense else Tissue.GLAND)] = Tissue.GLAND if dense else Tissue.ADIPOSE
    assert not 0.04 < gland_share(labels) < 0.85
    breast = dbt.compress(VoxelPhantom(labels, PATIENT.grid), 40, add_structure=True)
    assert gland_share(labels_of(breast)[0]) == pytest.approx(gland_share(labels), abs=0.01)


def test_simulate_scans_what_compress_makes(file, tmp_path):
    keys = {"view": "mlo", "laterality": "R", "paddle_tilt_deg": 3}
    words = [f"{key}={value}" for key, value in keys.items()]
    scanner = ["geometry=hologic_dimensions", "geometry.binning=16", "geometry.views=5"]
    main(["simulate", f"phantom={file}", "compress_mm=38", *words, *scanner, f"out={tmp_path / 'scan.h5'}"])
    scan, breast = read_scan(tmp_path / "scan.h5"), dbt.compress(file, thickness_mm=38, **keys)
    again = dbt.simulate(SCANNER, phantom=breast)
    np.testing.assert_array_equal(scan.projections, again.projections)
    assert scan.thickness_mm == 38 and scan.paddle.slope == pytest.approx(np.tan(np.radians(3)))
    assert (again.positioning.view, again.positioning.laterality) == ("MLO", "R")
    assert float(scan.label.sum()) * np.prod(scan.geometry.voxel_mm) == pytest.approx(
        breast.attenuation(breast.grid).sum() * np.prod(breast.grid.voxel_mm), rel=0.01
    )
    (lesion,) = scan.lesions
    assert scan.label[tuple(scan.geometry.grid.index_of(lesion.center_mm).round().astype(int))] > VALUES[Tissue.GLAND]
    assert dbt.simulate(SCANNER, phantom=breast, lesions="realistic").lesions[0] == lesion
    with pytest.raises(InputError, match="compressed with view=mlo"):
        dbt.simulate(SCANNER, phantom=breast, view="cc")


def test_the_command_writes_a_phantom_that_can_be_scanned(file, tmp_path):
    main(["compress", f"phantom={file}", "thickness_mm=38", f"out={tmp_path / 'flat.nii.gz'}"])
    written = read_volume(tmp_path / "flat.nii.gz")
    assert cm3(written.values, written.grid) == pytest.approx(cm3(PATIENT.values, PATIENT.grid), rel=0.02)
    assert ndimage.label(written.values == Tissue.MASS)[1] == 1
    assert dbt.simulate(SCANNER, phantom=tmp_path / "flat.nii.gz").thickness_mm == pytest.approx(38)


def test_an_uncompressed_breast_is_not_scanned_as_a_compressed_one(file):
    for phantom in (file, PATIENT):
        with pytest.raises(InputError, match="compress_mm=50"):
            dbt.simulate(SCANNER, phantom=phantom)
    with pytest.raises(InputError, match="not compressed"):
        dbt.evaluate(["fbp"], phantom=file, geometry=SCANNER)
    assert dbt.simulate(SCANNER, phantom=file, compress_mm=0).thickness_mm == pytest.approx(84, abs=2)
    assert dbt.simulate({"name": "koning_bct", "binning": 24, "views": 6}, phantom=file).thickness_mm is None


def test_a_long_breast_that_is_nearly_a_cylinder_counts_as_uncompressed():
    values = np.concatenate([PATIENT.values[:, :1].repeat(60, 1), PATIENT.values], 1)
    assert VoxelPhantom(values, Grid(values.shape, PATIENT.grid.voxel_mm)).is_uncompressed


def test_compressed_breasts_of_any_size_are_taken_as_such():
    geometry = dbt.scanner("hologic_dimensions").with_grid(Grid((48, 80, 140), (2, 2, 2)))
    for seed in range(30):
        labels = random_breast(geometry, seed, recipe="clinical", lesions=False).tissues(geometry.grid)
        assert not VoxelPhantom(labels, geometry.grid).is_uncompressed


@pytest.mark.parametrize(
    ("phantom", "keys", "message"),
    [
        (PATIENT, {"thickness_mm": 100}, "thick as it hangs"),
        (PATIENT, {"thickness_mm": 0}, "between 10 and"),
        (PATIENT, {"thickness_mm": float("nan")}, "between 10 and|finite"),
        (PATIENT, {"thickness_mm": 15, "paddle_tilt_deg": 15}, "would sink"),
        (VoxelPhantom(0 * PATIENT.values, PATIENT.grid), {}, "no tissue"),
        (VoxelPhantom(PATIENT.values[:, :1], PATIENT.grid), {}, "no whole breast"),
        (VoxelPhantom(PATIENT.values, Grid(PATIENT.grid.shape, (0.15,) * 3)), {}, "Check voxel_mm"),
        (VoxelPhantom(0.2 * PATIENT.values.astype(np.float32), PATIENT.grid), {}, "segment it"),
    ],
)
def test_what_cannot_be_compressed_is_refused(phantom, keys, message):
    with pytest.raises(InputError, match=message):
        dbt.compress(phantom, **keys)


def test_a_folder_of_patients_yields_many_compressed_breasts(tmp_path):
    for seed in range(3):
        patient = hanging_breast(voxel_mm=2, seed=seed)
        write_volume(tmp_path / f"{seed}.nii.gz", patient.values, patient.grid)
    geometry = dbt.scanner("mammo890i", binning=24, views=3)
    data = PhantomFolder(geometry, folder=tmp_path, split=(1, 1, 1))
    draws = [data.source.training_draw((step, 0, 1), geometry) for step in range(6)]
    breasts = [data.phantom_of(draw) for draw in draws]
    assert len({draw.subject for draw in draws}) == 1 and len({each.thickness_mm for each in breasts}) == 6
    assert all(20 < each.thickness_mm <= geometry.grid.size_mm[0] for each in breasts)
    assert data.phantom_of(Draw(*draws[0])).lesions == breasts[0].lesions
    assert data.source.case("val", 0).label.max() > VALUES[Tissue.GLAND]


def test_a_patient_from_mri_takes_a_patients_outline(shared_data, tmp_path):
    exam = lisbon_exam(shared_data / "lisbon/exam_21.zip", tmp_path)
    assert exam.is_uncompressed
    breast = dbt.compress(exam, 50, laterality="R")
    assert len(breast.lesions) == 1 and 500 < cm3(*labels_of(breast)) < 700
    assert min(share_within_patients_outlines(breast, shared_data / "breast_shapes")) > 0.95
