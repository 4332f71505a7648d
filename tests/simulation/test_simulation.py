import numpy as np
import pytest
import torch

from dbt_lightning import Projector, Scan, scanner
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.models.classical.dbcn import Objective
from dbt_lightning.physics.tissues import attenuation_per_mm
from dbt_lightning.scan import Detector, Lesion
from dbt_lightning.simulation import Tissue, VoxelPhantom, acquisition, case_seed, random_breast, simulate
from dbt_lightning.simulation.breast import with_specks
from dbt_lightning.simulation.detection import detect, filter_views
from dbt_lightning.simulation.lobular import LobularBreast
from tests import tiny

GEOMETRY = tiny.dbt(60, 50, 100, pixel=2).with_voxels((1, 2, 2))


@pytest.mark.parametrize("recipe", ["lobular", "varied", "swirled"])
def test_breasts_vary_widely_and_stay_between_the_plates(recipe):
    thicknesses, shares = [], []
    for seed in range(16):
        breast = random_breast(GEOMETRY, seed, recipe=recipe)
        labels = breast.tissues(GEOMETRY.grid)
        filled = np.flatnonzero(labels.any(axis=(1, 2)))
        assert (filled[0], filled[-1] + 1) == (0, round(breast.thickness_mm))
        assert labels[:, 0].any()
        assert not labels[:, -1].any() and not labels[..., 0].any() and not labels[..., -1].any()
        assert {lesion.kind for lesion in breast.lesions} == {"mass", "calcification"}
        assert all(labels[tuple(GEOMETRY.grid.index_of(x.center_mm).round().astype(int))] for x in breast.lesions)
        thicknesses.append(breast.thickness_mm)
        shares.append((labels == Tissue.GLAND).sum() / np.isin(labels, (Tissue.GLAND, Tissue.ADIPOSE)).sum())
    assert 20 <= min(thicknesses) < 30 and max(thicknesses) > 50
    assert 0.03 < min(shares) < 0.2 and 0.45 < max(shares) < 0.68


@pytest.mark.parametrize("seed", range(3))
def test_a_compressed_breast_has_no_terraces(seed):
    """Its columns weigh what they do on slices 32 times as thin, which labels on the same slices miss by far."""
    drawn = random_breast(GEOMETRY, seed, recipe="varied")
    fatty = drawn.texture._replace(threshold=np.inf, ligament_width=0.0)
    breast = LobularBreast(drawn.outline, fatty, drawn.tubes[:1])
    breast.thickness_mm = drawn.thickness_mm
    grid, values = GEOMETRY.with_voxels((1, 0.5, 0.5)).grid.crop(1, 10, 14), attenuation_per_mm()
    exact = values[breast.tissues(grid.subdivided((32, 1, 1)))].sum(0) / 32
    smooth, terraced = (
        np.abs(v.sum(0) - exact).mean() for v in (breast.background(grid), values[breast.tissues(grid)])
    )
    assert smooth < 0.2 * terraced


def test_specks_lie_in_tissue_at_the_density_asked_for():
    breast = random_breast(GEOMETRY, 0)
    specks = with_specks(breast, GEOMETRY, 0.5, (0.1, 0.3), np.random.default_rng(0)).lesions[len(breast.lesions) :]
    tissue = breast.tissues(GEOMETRY.grid) != Tissue.AIR
    assert len(specks) == pytest.approx(0.5 * tissue.sum() * 4 / 1000, rel=0.1)
    assert np.mean([tissue[tuple(GEOMETRY.grid.index_of(x.center_mm).round().astype(int))] for x in specks]) > 0.9
    assert all(0.1 <= speck.radii_mm[0] <= 0.3 for speck in specks)


def test_a_band_of_a_breast_is_that_band_of_the_whole():
    breast = random_breast(GEOMETRY, 0)
    np.testing.assert_allclose(
        breast.attenuation(GEOMETRY.grid.crop(1, 7, 19)), breast.attenuation(GEOMETRY.grid)[:, 7:19], atol=1e-7
    )


def test_splits_and_plain_seeds_give_different_breasts():
    seeds = [0, 1, *(case_seed(split, index) for split in ("train", "val", "test") for index in range(2))]
    assert len({random_breast(GEOMETRY, seed).outline for seed in seeds}) == len(seeds)


@pytest.mark.parametrize("radius", [0.05, 0.4, 3])
def test_a_lesion_adds_its_own_volume_of_calcium(radius):
    grid = Grid((8, 12, 12), (1.75, 1, 1))
    phantom = VoxelPhantom(np.zeros(grid.shape, np.float32), grid).with_lesions(
        [Lesion("calcification", (0.3, 0.02, -1.4), (radius,) * 3)]
    )
    assert phantom.attenuation(grid).sum() * 1.75 == pytest.approx(0.88 * 4 / 3 * np.pi * radius**3, rel=0.03)


def test_data_and_label_agree_but_do_not_share_a_discretisation(monkeypatch):
    scan = simulate(random_breast(GEOMETRY, 0), GEOMETRY, photons=None)
    assert 1e-3 < (Projector(GEOMETRY)(scan.label) - scan.projections).norm() / scan.projections.norm() < 0.03
    monkeypatch.setattr(acquisition, "_SLAB_VOXELS", 300_000)
    in_slabs = simulate(random_breast(GEOMETRY, 0), GEOMETRY, photons=None)
    torch.testing.assert_close((in_slabs.projections, in_slabs.label), (scan.projections, scan.label))


@pytest.mark.parametrize("name", ["hologic_dimensions", "koning_bct"])
def test_slabs_leave_no_seams_under_a_turning_detector_or_a_blur(monkeypatch, name):
    geometry = scanner(name, binning=32, keep_views=[0, 4, 14] if "hologic" in name else [0, 40, 110, 200])
    detector = Detector() if geometry.is_ct else Detector(presampling_blur_mm=1, focal_spot_mm=5)
    whole = simulate(random_breast(geometry, 0), geometry, None, detector)
    monkeypatch.setattr(acquisition, "_SLAB_VOXELS", 8 * geometry.grid.voxels // 6)
    in_slabs = simulate(random_breast(geometry, 0), geometry, None, detector)
    torch.testing.assert_close(in_slabs.projections, whole.projections, atol=1e-4, rtol=0)


def test_a_phantom_is_put_on_the_support_against_the_chest_wall():
    labels = np.zeros((30, 30, 30), np.uint8)
    labels[10:20, 5:25, 2:10] = Tissue.ADIPOSE
    scan = simulate(VoxelPhantom(labels, Grid(labels.shape, (1, 1, 1))).placed(GEOMETRY), GEOMETRY)
    expected = torch.zeros(GEOMETRY.volume_shape)
    expected[:10, :10, 48:52] = 0.0512
    torch.testing.assert_close(scan.label, expected)
    assert scan.thickness_mm == 10


def flat_field(detector, binning=1, photons=4000):
    geometry = tiny.dbt(4, 64 * binning, 64 * binning, pixel=0.1, views=120).binned(binning)
    return detect(Scan(torch.ones(geometry.projection_shape), geometry), photons, detector, np.random.default_rng(0))


@pytest.mark.parametrize("binning", [1, 3])
def test_counts_are_poisson_per_unbinned_pixel(binning):
    scan = flat_field(Detector(), binning)
    counts = scan.blank_counts * (-scan.projections.double()).exp()
    assert counts.mean().item() == pytest.approx(4000 * binning**2 / np.e, rel=1e-3)
    assert counts.var().item() == pytest.approx(counts.mean().item(), rel=0.01)


def ring_means(images):
    """The noise power in rings of frequency, and each frequency's ring."""
    window = np.outer(*[np.hanning(64)] * 2)
    power = (np.abs(np.fft.fft2((images - images.mean()).numpy() * window)) ** 2).mean(0) / (window**2).sum()
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    return lambda values=power: np.array(
        [values[(frequency * 12).astype(int) == n].mean() for n in range(8)]
    ), frequency


@pytest.mark.parametrize("mtf", [None, ((0, 1), (5, 0.3), (8, 0.1))])
def test_flat_fields_have_the_predicted_noise_power_and_whiten(mtf):
    scan = flat_field(Detector(0.7, 5, mtf))
    rings, frequency = ring_means(scan.projections)
    gain = np.interp(frequency / 0.1, *np.array(mtf).T) if mtf else np.exp(-2 * (np.pi * 0.7 * frequency) ** 2)
    counts = 4000 / np.e
    np.testing.assert_allclose(rings(), rings(gain**2 / counts + (5 / counts) ** 2), rtol=0.06)
    whitening = Objective(scan, Projector(scan.geometry), 1, 1).inverse_noise_power().sqrt()
    np.testing.assert_allclose(ring_means(filter_views(scan.projections - 1, whitening))[0](), 1, rtol=0.06)


def test_a_pixel_that_counts_nothing_stays_finite():
    assert flat_field(Detector(0, 3), photons=1).projections.isfinite().all()


@pytest.mark.parametrize("photons", [0, -5, float("nan")])
def test_impossible_doses_are_refused(photons):
    with pytest.raises(InputError, match="photons"):
        simulate(random_breast(GEOMETRY, 0), GEOMETRY, photons)


def test_an_oblique_breast_has_muscle_and_is_scanned_beyond_the_volume():
    narrow = GEOMETRY.with_grid(GEOMETRY.grid.crop(2, GEOMETRY.volume_shape[2] // 4, 3 * GEOMETRY.volume_shape[2] // 4))
    breast = random_breast(narrow, 0, recipe="oblique", lesions=False)
    chest_wall = breast.tissues(narrow.grid)[:, 0]
    assert sorted((chest_wall[:, side] == Tissue.OTHER).any() for side in (0, -1)) == [False, True]
    whole = GEOMETRY.with_grid(GEOMETRY.grid.crop(2, -GEOMETRY.volume_shape[2], 2 * GEOMETRY.volume_shape[2]))
    found, expected = (simulate(breast, geometry, None).projections for geometry in (narrow, whole))
    assert (found - expected).norm() < 0.03 * expected.norm()
