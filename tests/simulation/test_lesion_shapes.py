from dataclasses import replace

import numpy as np
import pytest
import scipy
import torch

from dbt_lightning import XRay
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.io import read_scan, write_scan
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Detector, Lesion
from dbt_lightning.simulation import HeldOutLesionGenerator, LesionGenerator, VoxelPhantom, insert_lesions, simulate
from dbt_lightning.simulation.shapes.drawing import filled_share

GENERATORS = pytest.mark.parametrize("kind", [LesionGenerator, HeldOutLesionGenerator])
GEOMETRY = Scanner(gap_mm=20, views=5, detector_shape=(60, 200), pixel_mm=(0.2, 0.2), volume_shape=(12, 60, 80)).build()
SLAB = VoxelPhantom(np.full(GEOMETRY.volume_shape, 0.06, np.float32), GEOMETRY.grid)


def drawn(lesion, grid):
    volume, (box, share) = np.zeros(grid.shape), filled_share(lesion, grid)
    volume[box] = share
    return volume


@GENERATORS
@pytest.mark.parametrize("seed", range(4))
def test_a_lesion_has_the_volume_and_place_of_its_sphere_on_any_grid(kind, seed):
    make, center = kind(seed), (0.3, -0.2, 0.1)
    for lesion in make.speck(center), make.mass(center, 6, "round"), make.mass(center, 6, "lobulated"):
        radius = np.prod(lesion.radii_mm) ** (1 / 3)
        for grid in Grid((9, 9, 9), (2, 2, 2)), Grid((30, 60, 60), np.multiply(radius, (0.2, 0.1, 0.1)), center):
            volume = drawn(lesion, grid)
            assert volume.sum() * np.prod(grid.voxel_mm) == pytest.approx(4 / 3 * np.pi * radius**3, rel=0.05)
        assert np.linalg.norm(grid.point_at(scipy.ndimage.center_of_mass(volume)) - center) < 0.3 * radius


@GENERATORS
def test_a_band_holds_the_same_lesion_as_the_whole(kind):
    lesion, grid = kind(3).mass((0, 0, 0), 6, "spiculated"), Grid((20, 60, 60), (1, 0.3, 0.3))
    np.testing.assert_allclose(drawn(lesion, grid.crop(1, 25, 33)), drawn(lesion, grid)[:, 25:33], atol=0.03)
    assert not drawn(lesion, grid.crop(1, 200, 210)).any()


@GENERATORS
def test_only_a_spiculated_mass_reaches_far_beyond_its_radius(kind):
    grid = Grid((50, 50, 50), (0.5,) * 3)
    far = np.linalg.norm(grid.point_at(np.indices(grid.shape).T), axis=-1).T > 6.5
    assert drawn(kind(0).mass((0, 0, 0), 8, "spiculated"), grid)[far].any()
    assert not drawn(kind(0).mass((0, 0, 0), 8, "round"), grid)[far].any()


def test_the_two_generators_draw_different_shapes():
    lesion, grid = LesionGenerator(0).speck((0, 0, 0), 1), Grid((20, 20, 20), (0.1,) * 3)
    assert np.abs(drawn(lesion, grid) - drawn(replace(lesion, held_out=True), grid)).sum() > 50


@GENERATORS
def test_a_cluster_keeps_its_specks_apart_even_where_it_must_widen(kind):
    specks = kind(0).cluster((0, 0, 0), 30, (0.1, 0.3), spread_mm=0.5, apart_mm=0.5)
    gaps = scipy.spatial.distance.pdist([speck.center_mm for speck in specks])
    assert len(specks) == 30 and 0.5 <= gaps.min() < 0.6
    assert all(0.05 <= speck.radii_mm[0] <= 0.15 for speck in specks)


def test_elongated_findings_and_metal_are_in_the_label_but_are_not_measured():
    make, at = LesionGenerator(0), (26, 6, 0)
    for lesion, least in (make.cast(at, 4, True), 0.12), (make.vascular(at, 8), 0.1), (make.clip(at), 0.5):
        scan = simulate(SLAB.with_lesions([lesion]), GEOMETRY, None)
        assert scan.label.max() > least and scan.lesions == ()
    assert SLAB.with_lesions([make.marker(at)]).attenuation(GEOMETRY.grid.subdivided((4, 1, 1))).max() > 19.9


def test_findings_lie_in_the_tissue():
    grid = Grid((40, 60, 100), (1, 1, 1))
    values = np.zeros(grid.shape, np.float32)
    values[:, :, 50:] = 0.05
    found = LesionGenerator(0).findings(VoxelPhantom(values, grid), grid)
    assert {lesion.kind for lesion in found} == {"mass", "calcification"}
    assert min(lesion.center_mm[2] for lesion in found) > 0


def test_variation_has_its_size_and_does_not_depend_on_the_grid():
    grid = Grid((40, 100, 100), (2, 2, 2))
    phantom = VoxelPhantom(np.full(grid.shape, 0.05, np.float32), grid).with_variation(3, seed=1)
    whole = phantom.attenuation(grid)
    assert whole.mean() == pytest.approx(0.05, rel=0.005) and whole.std() == pytest.approx(0.0015, rel=0.25)
    np.testing.assert_allclose(phantom.attenuation(grid.crop(1, 30, 34)), whole[:, 30:34], rtol=1e-5)


def test_inserting_lesions_gives_the_scan_of_a_phantom_that_has_them():
    make, detector = HeldOutLesionGenerator(0), Detector(0.5, focal_spot_mm=0.3, travel_deg=0.5)
    lesions = [make.mass((26, 6, -3), 4, "lobulated"), make.speck((24.2, 5, 4), 0.5)]
    without, wanted = (simulate(each, GEOMETRY, None, detector) for each in (SLAB, SLAB.with_lesions(lesions)))
    inserted = insert_lesions(without, lesions)
    signal = wanted.projections - without.projections
    assert (inserted.projections - wanted.projections).norm() < 0.02 * signal.norm()
    assert (inserted.label - wanted.label).norm() < 0.03 * (wanted.label - without.label).norm()
    assert inserted.lesions == tuple(lesions)


def test_an_inserted_lesion_brings_the_noise_of_its_lower_counts():
    lesion = Lesion("calcification", (26, 6, 0), (1, 5, 5))
    scan = simulate(SLAB, GEOMETRY, 20000)
    wanted = simulate(SLAB.with_lesions([lesion]), GEOMETRY, None).projections
    behind = wanted > 2
    error = (insert_lesions(scan, [lesion]).projections - wanted) * (20000 * torch.exp(-wanted)).sqrt()
    assert error[behind].std() == pytest.approx(1, abs=0.1)


def test_insertion_refuses_what_it_would_get_wrong():
    scan, speck = simulate(SLAB, GEOMETRY, None), LesionGenerator(0).speck
    with pytest.raises(InputError, match="outside the volume"):
        insert_lesions(scan, [speck((90, 6, 0))])
    with pytest.raises(InputError, match="correct"):
        insert_lesions(replace(scan, xray=XRay.named("w_al")), [speck((26, 6, 0))])


def test_a_scan_file_keeps_shapes_and_blur(tmp_path):
    shaped, plain = HeldOutLesionGenerator(0).speck((26, 6, 0)), Lesion("mass", (26, 6, 0), (2, 2, 2))
    for lesion, detector in (plain, Detector(0.5)), (shaped, Detector()), (plain, Detector(travel_deg=0.2)):
        write_scan(tmp_path / "scan.h5", simulate(SLAB.with_lesions([lesion]), GEOMETRY, None, detector))
        found = read_scan(tmp_path / "scan.h5")
        assert (found.lesions, found.detector) == ((lesion,), detector)


@pytest.mark.parametrize("generator", [LesionGenerator, HeldOutLesionGenerator])
def test_a_stellate_mass_has_more_and_finer_spicules(generator):
    grid = Grid((160, 160, 160), (0.1,) * 3)
    radius = np.linalg.norm(np.stack(np.meshgrid(*grid.axes_mm)), axis=0)
    counts, sections = [], []
    for margin in ("spiculated", "stellate"):
        shell = (drawn(generator(1).mass((0, 0, 0), 8, margin), grid) > 0.3) & (np.abs(radius - 5.8) < 0.15)
        counts.append(scipy.ndimage.label(shell, np.ones((3, 3, 3)))[1])
        sections.append(shell.sum() / counts[-1])
    assert counts[1] > 3 * counts[0] and sections[1] < 0.7 * sections[0]


def test_a_distortion_draws_tissue_inward_and_has_no_mass():
    """A ring of gland around its centre shrinks."""
    grid, values = Grid((20, 160, 160), (0.25,) * 3), attenuation_per_mm()
    radius = np.hypot(grid.axis_mm(1)[:, None], grid.axis_mm(2))
    ring = VoxelPhantom(np.broadcast_to(1 + (np.abs(radius - 7) < 0.5), grid.shape).astype(np.uint8), grid)
    lesion = LesionGenerator(0).distortion((0, 0, 0), 30)
    distorted = ring.with_lesions([lesion]).attenuation(grid)[10]
    medians = [np.median(distorted[np.abs(radius - mm) < 0.2]) for mm in (3.7, 7, 18)]
    assert medians == pytest.approx(values[[Tissue.GLAND, Tissue.ADIPOSE, Tissue.ADIPOSE]], abs=2e-3)
    assert 0.005 < drawn(lesion, grid)[:, radius < 12].mean() < 0.15 and not lesion.is_measurable


def test_an_asymmetry_has_fat_in_it_and_ends_at_the_skin():
    grid, lesion = Grid((40, 80, 80), (0.4,) * 3), LesionGenerator(0).asymmetry((0, 0, 0), 24)
    assert 0.2 < drawn(lesion, grid)[15:25, 20:60, 20:60].mean() < 0.8
    half = VoxelPhantom(np.broadcast_to(grid.axis_mm(2) < 0, grid.shape).astype(np.uint8), grid)
    volume = half.with_lesions([lesion]).attenuation(grid)
    assert volume[..., :40].max() > 0.08 and not volume[..., 40:].any()
