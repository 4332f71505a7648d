"""The shipped model on findings that it was not trained on, and the training of its two stages."""

import numpy as np
import pytest
import torch
from scipy.ndimage import distance_transform_edt

import dbt_lightning as api
from dbt_lightning.analysis.measures.metrics import Truth
from dbt_lightning.geometry import Scanner
from dbt_lightning.models.universal.two_stage import coarse_mm
from dbt_lightning.scan import Lesion
from dbt_lightning.simulation import HeldOutLesionGenerator
from dbt_lightning.simulation.held_out import HeldOutBreast, rounded_radii_mm
from dbt_lightning.training.data import lesion_bands

NAME, Z = "pretrained:universal2", 37.5
DIAMETERS_MM = (0.2, 0.3, 0.5, 0.8, 0.8, 1.0)
SPECKS = [HeldOutLesionGenerator(n).speck((Z, 4, 4 * n - 10), size) for n, size in enumerate(DIAMETERS_MM)]
CLUSTERS = [
    [Lesion("calcification", (Z, 10 + apart * i, x + apart * j), (0.15,) * 3) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    for x, apart in ((-8, 0.7), (-2, 1.0), (5, 1.5))
]


def narrow_arc(rows, cols, pixel_mm, thickness_mm):
    arc = {"views": 11, "first_angle_deg": -7.5, "last_angle_deg": 7.5}
    return Scanner(gap_mm=25, detector_shape=(rows, cols), pixel_mm=(pixel_mm,) * 2, **arc).build(thickness_mm)


def breast(size_mm, gland_share=0.2):
    rng = np.random.default_rng(1)
    return HeldOutBreast(rounded_radii_mm(size_mm, rng), size_mm[0], (25, 0, 0), gland_share, rng).with_variation()


@pytest.fixture(scope="module")
def shown():
    phantom = breast((25, 20, 40)).with_lesions([*SPECKS, *(speck for cluster in CLUSTERS for speck in cluster)])
    scan = api.simulate(narrow_arc(180, 340, 0.14, 25), phantom=phantom, detector="hologic", photons=10000)
    return scan, api.reconstruct(scan)


def contrast(shown, lesion, reach=1):
    scan, volume = shown
    z, y, x = np.round(scan.geometry.grid.index_of(lesion.center_mm)).astype(int)
    core = volume[z, y - reach : y + reach + 1, x - reach : x + reach + 1]
    return float(core.max() - volume[z, y - 9 : y + 10, x - 9 : x + 10].median())


def test_calcifications_are_solid_and_brighter_the_larger_they_are(shown):
    small, middle, large, first, second, _ = (contrast(shown, speck) for speck in SPECKS)
    assert 0.02 < small < middle < large < max(first, second) < 2.5 * min(first, second)
    for speck in SPECKS[2:]:
        assert contrast(shown, speck, reach=0) > 0.7 * contrast(shown, speck, reach=3)


def test_specks_in_a_cluster_keep_their_contrast(shown):
    medians = [np.median([contrast(shown, speck) for speck in cluster]) for cluster in CLUSTERS]
    assert min(medians) > max(0.1, 2 / 3 * max(medians))


def test_away_from_the_lesions_nothing_is_as_bright_as_a_small_speck(shown):
    scan, volume = shown
    clear = Truth(scan.label, scan.geometry.grid).interior.clone()
    clear[:, scan.geometry.grid.axis_mm(1) < 13] = False
    assert clear.any() and (volume - scan.label)[clear].max() < 0.5 * contrast(shown, SPECKS[1])


def test_the_uncertainty_covers_most_errors_and_is_larger_where_they_are(shown):
    scan, volume = shown
    inside = Truth(scan.label, scan.geometry.grid).interior
    error, deviation = (volume - scan.label).abs()[inside], volume.maps["uncertainty"][inside]
    assert 0.8 < (error < 1.645 * deviation).float().mean() < 0.98
    assert error[deviation > deviation.median()].mean() > 1.8 * error[deviation <= deviation.median()].mean()


def test_the_fat_under_the_skin_does_not_ring(shown):
    scan, volume = shown
    label, middle = scan.label[12].numpy(), volume[12].numpy()
    depth = distance_transform_edt(label > 0.02).round()
    for voxels in range(13, 22):  # the skin is 11 voxels thick
        assert np.median(middle[depth == voxels]) == pytest.approx(np.median(label[depth == voxels]), rel=0.04)


def test_a_breast_that_runs_off_the_far_edge_gets_no_skin_there():
    whole = narrow_arc(160, 200, 0.5, 40)
    scan = api.simulate(whole, phantom=breast((40, 70, 85), 0.01), photons=100_000)
    geometry = narrow_arc(80, 200, 0.5, 40)
    cut = api.Scan(scan.projections[:, :80], geometry, blank_counts=100_000, thickness_mm=40)
    along_y = api.reconstruct(cut, NAME)[15:25, :, 85:115].mean((0, 2))
    fat = scan.label[15:25, 20:70, 85:115].mean()
    assert along_y[50:].max() < 1.15 * fat and along_y[20:60].min() > 0.85 * fat


def test_the_volume_fits_the_data_and_its_air_is_empty(shown):
    scan, volume = shown
    measured = api.Projector(scan.geometry)(volume)
    assert (measured - scan.projections).norm() < 0.04 * scan.projections.norm()
    assert abs(measured.sum() / scan.projections.sum() - 1) < 0.01
    assert not volume[:, -5:].any() and not volume[..., :5].any()


def test_a_mass_keeps_most_of_its_contrast_on_a_narrow_arc():
    geometry, fatty = narrow_arc(100, 180, 0.42, 40), breast((40, 36, 64), 0.05)
    mass = HeldOutLesionGenerator(1).mass((45, 14, 3), 7, "round")
    scans = [api.simulate(geometry, phantom=each, photons=150_000) for each in (fatty.with_lesions([mass]), fatty)]
    true, found = scans[0].label - scans[1].label, api.reconstruct(scans[0], NAME) - api.reconstruct(scans[1], NAME)
    core = true > 0.9 * true.max()
    assert 0.55 < found[core].sum() / true[core].sum() < 1.2


@pytest.mark.parametrize(("pixel_mm", "width_mm"), [(0.2, 0.6), (0.9, 0.9), (2.0, 1.2)])
def test_a_narrow_arc_gets_narrow_coarse_voxels_as_far_as_its_pixels_allow(pixel_mm, width_mm):
    geometry = narrow_arc(20, 20, pixel_mm, 20)
    assert coarse_mm(geometry) == pytest.approx((1.2, width_mm), rel=0.01)


@pytest.mark.slow
def test_each_stage_trains_alone_from_the_shipped_weights(dbt, monkeypatch):
    monkeypatch.setattr(lesion_bands, "_VOXEL_RANGES_MM", {(3, 4): 1})  # whose cases are quick to make
    api.simulate(narrow_arc(40, 60, 1.2, 24), out="mine.h5")
    words = f"init={NAME}", "trainer.max_steps=2", "baselines=[]", "data.val_cases=1", "data.test_cases=1"
    dbt("train", *words, "like=mine.h5", "out=coarse")
    patches = "data.phantoms=3", "data.batch_size=2", "data.cache=false"
    dbt("train", "experiment=pretrained_universal2_fine", *words, *patches, "out=fine")
    for stage in ("coarse", "fine"):
        before, after = (
            torch.load(f"{stage}/checkpoints/{name}.ckpt", weights_only=True)["state_dict"]
            for name in ("parent", "last")
        )
        changed = {key for key in before if not torch.equal(before[key], after[key])}
        assert changed and all(f"{stage}." in key for key in changed)
