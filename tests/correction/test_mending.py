"""Metal, zingers, rings and grids are found, and mended so that the scan is as its clean twin."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.correction.counts.detector_range import unlit_level
from dbt_lightning.correction.faults.metal import without_shadows
from dbt_lightning.correction.mending import mend
from dbt_lightning.dense_object import add_dense_objects
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.simulation import LesionGenerator, insert_lesions
from dbt_lightning.simulation.breast import clinical_breast
from dbt_lightning.simulation.flaws import Flaws

FINE = Scanner(
    gap_mm=25, views=9, first_angle_deg=-7.5, last_angle_deg=7.5, detector_shape=(110, 220), pixel_mm=(0.3, 0.3)
).build(26)
COARSE = {"name": "ge_senoclaire", "binning": 24}
ORBIT = {
    "source_to_detector_mm": 500, "pivot_mm": 150, "gap_mm": None, "half_cone": False, "detector_turn": 1, "views": 60,
    "first_angle_deg": 0, "last_angle_deg": 354, "detector_shape": [12, 128], "pixel_mm": [1, 1],
    "volume_shape": [80, 12, 80], "voxel_mm": [1, 1, 1],
}  # fmt: skip


@pytest.fixture(scope="module")
def clean():
    breast = clinical_breast(FINE, np.random.default_rng(3), (26, 28, 52), lesions=False)
    specks = [LesionGenerator(0).speck((30 + 5 * n, 8, 6 * n - 9), 0.25 * (n + 1)) for n in range(4)]
    return api.simulate(FINE, phantom=breast.with_lesions(specks), photons=2e4)


def test_a_clean_scan_with_calcifications_is_left_as_it_is(clean):
    mended, _ = mend(clean)
    assert mended.projections is clean.projections
    assert mended.geometry is clean.geometry
    assert not mended.warnings


@pytest.mark.parametrize(("kind", "center"), [("marker", (50, 15, 3)), ("clip", (36, 16, -4))])
def test_metal_is_put_back_at_its_depth_and_harms_no_tissue(clean, kind, center):
    noiseless = replace(clean, blank_counts=None)
    scan = insert_lesions(noiseless, [getattr(LesionGenerator(1), kind)(center)])
    volume = api.reconstruct(replace(scan, projections=scan.projections.clamp(max=5)), "sart", iterations=3)
    change = (volume - api.reconstruct(noiseless, "sart", iterations=3)).numpy()
    distance = np.linalg.norm(FINE.grid.point_at(np.moveaxis(np.indices(change.shape), 0, -1)) - center, axis=-1)
    assert np.abs(change[distance > 4]).max() < (0.0798 - 0.0512) / 3
    assert change[distance < 1.5].max() > 0.5
    assert "metal" in " ".join(volume.warnings)


def with_shell(scan, center, outer_mm, inner_mm, per_mm):
    grid = Grid((56,) * 3, (0.1,) * 3, center)
    radii = np.linalg.norm(grid.point_at(np.moveaxis(np.indices(grid.shape), 0, -1)) - center, axis=-1)
    shell = torch.from_numpy(per_mm * ((radii < outer_mm) & (radii >= inner_mm))).float()
    return replace(scan, projections=scan.projections + api.Projector(FINE.with_grid(grid))(shell))


@pytest.mark.parametrize("shell", [(2.5, 2.1, 1.0), (2.0, 0, 1.1), (1.1, 0, 1.2)], ids=["eggshell", "solid", "small"])
def test_a_calcification_that_the_beam_penetrates_stays_as_measured(clean, shell):
    scan = with_shell(clean, (36, 16, -4), *shell)
    assert without_shadows(scan) is not None
    mended, _ = mend(scan)
    assert mended.projections is scan.projections
    assert not mended.warnings


def test_a_metal_ring_stays_open_beside_a_calcification(clean):
    grid = Grid((4, 50, 50), (0.1,) * 3, center := (36, 16, 8))
    radii = np.hypot(*np.ix_(grid.axis_mm(1) - 16, grid.axis_mm(2) - 8))
    ring = torch.from_numpy(8.0 * (np.abs(radii - 1.8) < 0.25)).float().expand(grid.shape)
    scan = with_shell(clean, (36, 16, -10), 2.0, 0, 1.1)
    mended, _ = mend(replace(scan, projections=scan.projections + api.Projector(FINE.with_grid(grid))(ring)))
    assert (mended.projections - scan.projections).abs().max() < 0.5
    metal = add_dense_objects(torch.zeros(FINE.volume_shape), FINE.grid, mended.dense_objects).sum(0)
    _, y, x = FINE.grid.index_of(center).round().astype(int)
    assert metal[y, x] < 0.1 < 1.5 < metal[y, x:].max()


@pytest.mark.parametrize("flaws", [{"zingers": 12}, {"stuck_pixels": 6}, {"weak_lines": 2}], ids=str)
def test_a_simulated_fault_is_filled(clean, flaws):
    faulty = Flaws(**flaws).on_detector(clean, np.random.default_rng(0))
    mended, _ = mend(faulty)
    before, after = ((each.projections - clean.projections).square().sum() for each in (faulty, mended))
    assert after < 0.2 * before
    assert len(mended.warnings) == ("zingers" not in flaws)  # only a lasting fault calls for a service
    assert mend(faulty, correct=False)[0].projections is faulty.projections


def test_rings_are_removed_and_a_speck_on_the_axis_is_kept():
    geometry = api.scanner(ORBIT)
    radii = torch.hypot(*torch.meshgrid(*[torch.arange(80) - 39.5] * 2, indexing="ij"))
    volume = (0.02 * (34 - radii).clamp(0, 1) + 0.2 * (radii < 1))[:, None].expand(80, 12, 80)
    views = api.Projector(geometry)(volume)
    still = api.Scan(views + 0.01 * torch.randn(views.shape, generator=torch.manual_seed(0)), geometry)
    assert mend(still)[0].projections is still.projections
    gains = 0.02 * torch.randn(128, generator=torch.manual_seed(1))
    gains[40] = 1.0
    mended, _ = mend(replace(still, projections=still.projections + gains))
    left = (mended.projections - still.projections).mean(0)[4:8]
    assert left[:, 40].abs().max() < 0.08
    assert left.diff().abs().median() < 0.3 * gains.diff().abs().median()
    assert api.reconstruct(mended, "fbp", correct=False)[39:41, 6, 39:41].mean() > 0.13
    assert "rings" in mended.warnings[0]


def test_a_presets_angles_are_called_assumed(tmp_path):
    scan = api.simulate(COARSE)
    np.save(tmp_path / "views.npy", scan.projections.numpy())
    assert "evenly spaced" in " ".join(api.read_scan(tmp_path / "views.npy", COARSE).warnings)
    assert not api.read_scan(tmp_path / "views.npy", COARSE, angles=np.linspace(-12, 12, 9)).warnings


def test_an_offset_never_exceeds_what_lit_pixels_read():
    counts, lit = np.full((4, 200, 200), 40000.0), np.ones((4, 200, 200), bool)
    counts[:, :12], lit[:, :12] = 12000, False
    assert unlit_level(counts, lit) == 12000
    counts[:, 100:104, 100:104] = 9000
    assert unlit_level(counts, lit) is None


def test_the_measured_cylinder_keeps_its_readings_and_is_aligned(shared_data):
    folder = shared_data / "cylinder"
    scan = api.read_scan(folder / "views", folder / "geometry.yaml", axes="view,col,row", quantity="counts")
    assert scan.projections.max() < 3
    alignment = mend(scan.with_binned_detector(3), correct=False)[1]
    assert -1.8 < alignment.axis_offset_mm < -0.7  # its beads give -1.7 mm, and its symmetry -0.8
