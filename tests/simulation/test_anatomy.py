"""The anatomy of the `clinical` recipe, and the breasts that are kept for testing."""

import numpy as np
import pytest
from scipy import ndimage, spatial

from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation import LesionGenerator, random_breast
from dbt_lightning.simulation.anatomy import cells
from dbt_lightning.simulation.anatomy.trees import draw_capsules, tree
from dbt_lightning.simulation.breast import clinical_breast
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from tests import tiny
from tests.anatomy import beta, gland_share, thin_share

FIELD = Grid.from_corner((44, 76, 140), (1, 1, 1), (0, 0, -70))
GEOMETRY = tiny.dbt().with_grid(FIELD)
VALUES = attenuation_per_mm()


def breast_of(seed, percent=None, **keys):
    keys |= {"lesions": False, "gland_percent": percent and (percent, percent)}
    return clinical_breast(GEOMETRY, np.random.default_rng(seed), (44, 68, 124), **keys)


def test_the_gland_runs_from_strands_to_nearly_solid_and_has_the_spectrum_of_mammograms():
    breasts = [breast_of(seed) for seed in range(30)]
    labels = [breast.tissues(FIELD) for breast in breasts]
    thin, shares = np.array([thin_share(each == Tissue.GLAND) for each in labels]), list(map(gland_share, labels))
    assert (thin > 0.6).mean() >= 0.25 and (thin < 0.3).sum() >= 2
    assert min(shares) < 0.06 and max(shares) > 0.6
    square = Grid((55, 140, 140), (0.8, 0.2, 0.2), (22, 26, 0))
    views = [breast.background(square).sum(0) for breast in breasts]
    assert 2.7 < np.median([beta(view, 0.2, view > 0) for view in views]) < 3.3


@pytest.mark.parametrize("percent", [2, 15, 45, 80])
def test_a_breast_has_the_gland_that_is_asked_for(percent):
    for seed in range(4):
        assert 100 * gland_share(breast_of(seed, percent).tissues(FIELD)) == pytest.approx(percent, abs=1.5)


def test_the_gland_runs_toward_the_nipple_and_has_fat_behind_it():
    aligned, behind = [], []
    for seed in range(6):
        breast = breast_of(seed, 25)
        volume, (_, tip_y, tip_x) = breast.background(FIELD), breast.outline.tip_mm
        under_skin = ndimage.binary_erosion(volume > 0.05, iterations=4)
        _, along_y, along_x = np.gradient(volume)
        angle = np.arctan2(FIELD.axis_mm(2) - tip_x, FIELD.axis_mm(1)[:, None] - tip_y)
        radial, across = (
            along_y * np.cos(angle) + along_x * np.sin(angle),
            along_x * np.cos(angle) - along_y * np.sin(angle),
        )
        aligned.append((across[under_skin] ** 2).sum() / (radial[under_skin] ** 2).sum())
        behind.append(gland_share(breast.tissues(FIELD)[:, :2]))
    assert min(aligned) > 1.2 and np.median(behind) < 0.08


def test_a_band_is_the_same_anatomy_as_the_whole_breast():
    breast = breast_of(3, oblique=True)
    breast = breast.with_lesions([LesionGenerator(0).distortion((22, 30, 0), 24)])
    grid = FIELD.subdivided((1, 2, 2))
    part = grid.crop(0, 10, 30).crop(1, 50, 58).crop(2, 77, 200)
    np.testing.assert_allclose(breast.attenuation(part), breast.attenuation(grid)[10:30, 50:58, 77:200], atol=2e-4)


def test_thin_walls_fill_voxels_in_part():
    """So a slice is the mean of much thinner ones, which labels at its voxels' centres miss by far."""
    breast, grid = breast_of(1, 12), Grid((8, 100, 100), (0.5, 0.1, 0.1), (22, 30, 0))
    exact = VALUES[breast.tissues(grid.subdivided((16, 1, 1)))].reshape(8, 16, 100, 100).mean(1)
    mixed, sampled = (np.std(each - exact) for each in (breast.background(grid), VALUES[breast.tissues(grid)]))
    assert mixed < 0.6 * sampled
    assert breast.background(grid).mean() == pytest.approx(exact.mean(), rel=0.01)


def test_the_walls_are_those_of_a_voronoi_diagram():
    """SciPy finds the nearest sites, which the kernel's own offsets give."""
    run, frame, rng = np.zeros(1, cells.RUN)[0], np.eye(3, 4, dtype=np.float32) / 5, np.random.default_rng(0)
    corners = np.stack(np.meshgrid(*[np.arange(-3, 4)] * 3), -1).reshape(-1, 3)
    numbers = (corners @ cells._STRIDES % 2**32).astype(np.uint32)
    sites = 5 * (corners + [[cells._uniform(np.uint32(cells._hashed(n)), axis) for axis in range(3)] for n in numbers])
    run["point"] = points = rng.uniform(-5, 5, (3, cells.LANES))
    cells.find_walls(run, frame, np.float32(0), np.float32(0))
    distances, nearest = spatial.KDTree(sites).query(points.T, 2)
    apart = np.linalg.norm(sites[nearest[:, 0]] - sites[nearest[:, 1]], axis=1)
    np.testing.assert_allclose(run["distance"][0], np.diff(distances**2)[:, 0] / (2 * apart), atol=1e-4)


def test_the_skin_varies_and_has_pores_and_ligaments_reach_it():
    breast = breast_of(2, 15)
    breast.skin = breast.skin._replace(thickness_mm=1.5, pressed=1.0)
    labels = breast.tissues(Grid((80, 200, 300), (0.05, 0.15, 0.15), (2, 18, 0)))
    depths = (labels == Tissue.SKIN).sum(0)
    smooth = ndimage.median_filter(depths, 15)
    assert np.ptp(smooth) * 0.05 > 0.1
    assert ndimage.label(depths < 0.8 * smooth)[1] > 50
    assert 0.002 < (np.take_along_axis(labels, depths[None], 0) == Tissue.GLAND).mean() < 0.3


@pytest.mark.parametrize("axilla", [-1, 1])
def test_an_oblique_view_has_muscle_at_one_end_and_a_fold_at_the_other(axilla):
    breast = random_breast(GEOMETRY, 1, recipe="clinical", lesions=False, axilla=axilla)
    labels = breast.tissues(FIELD)[..., ::axilla]
    assert (labels[..., -1] == Tissue.MUSCLE).any() and not (labels[..., :30] == Tissue.MUSCLE).any()
    assert (labels == Tissue.OTHER).any()  # vessels
    wide = FIELD.crop(2, -40, 180)
    reach = (breast.tissues(wide) > 0).any(0).sum(0)[::axilla][:110]
    hull = spatial.ConvexHull(np.argwhere(np.arange(80)[:, None] < reach))
    assert hull.volume > reach.sum() + 80  # without the fold, this end of the outline is convex


def test_a_tree_joins_its_root_to_every_target():
    rng, grid = np.random.default_rng(0), Grid((60, 100, 100), (0.3,) * 3)
    targets = rng.uniform((-5, -10, -10), (5, 0, 10), (16, 3))
    volume = np.zeros(grid.shape, np.float32)
    draw_capsules(
        grid.axes_mm, tree(np.array([0, 12.0, 0]), targets, 2, 1.0, 0.05, Tissue.GLAND, rng), VALUES, 0, 0, volume
    )
    parts, count = ndimage.label(volume)
    assert count == 1 and parts[tuple(grid.index_of([(0, 12, 0), *targets]).round().astype(int).T)].all()


@pytest.mark.parametrize("voxel_mm", [(0.1, 0.1, 0.1), (1, 0.1, 0.1), (1, 1, 1)])
def test_a_fine_duct_keeps_its_volume_in_any_voxels(voxel_mm):
    grid = Grid(np.divide((8, 30, 24), voxel_mm).round(), voxel_mm)
    volume = np.full(grid.shape, VALUES[Tissue.ADIPOSE])
    duct = np.array([[-1, -12, -8, 1.3, 12, 9, 0.3, 0.3, Tissue.GLAND]])
    draw_capsules(grid.axes_mm, duct, VALUES, *grid.voxel_mm[::2], volume)
    shares = (volume - VALUES[Tissue.ADIPOSE]) / (VALUES[Tissue.GLAND] - VALUES[Tissue.ADIPOSE])
    assert shares.sum() * np.prod(voxel_mm) == pytest.approx(np.pi * 0.09 * 29.9, rel=0.12)


def test_a_held_out_breast_has_strands_that_run_toward_the_nipple():
    rng = np.random.default_rng(0)
    breast = HeldOutBreast(rounded_radii_mm((44, 68, 124), rng), 44, (0, 0, 0), 0.2, rng)
    gland = np.isclose(breast.background(FIELD), VALUES[Tissue.GLAND])
    _, along_y, along_x = np.gradient(gland[:, :40, 50:90].astype(float))
    assert thin_share(gland) > 0.5 and (along_x**2).sum() > 1.3 * (along_y**2).sum()
