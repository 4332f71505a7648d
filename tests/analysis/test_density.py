import gzip
from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage

from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.analysis.density.levels import pure_levels
from dbt_lightning.analysis.density.outline import depth_mm
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm

GRID = Grid((72, 60, 130), (0.5, 0.5, 0.5))


@cache
def breast(gland_share):
    """A compressed breast that touches the volume's top and bottom, with 1.5 mm of skin and blobs of gland."""
    z, y, x = np.indices(GRID.shape)
    under_surface = np.minimum(58 - np.hypot(y, x - 64.5), np.minimum(z + 0.5, 71.5 - z))
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 3, mode="wrap")
    inside = under_surface > 3
    is_gland = texture > np.quantile(texture[inside], 1 - gland_share)
    return np.where(inside, Tissue.ADIPOSE + is_gland, Tissue.SKIN * (under_surface > 0)).astype(np.uint8)


def imaged(labels, blur=0.7, noise=0.003, table="dbt"):
    values = ndimage.gaussian_filter(attenuation_per_mm(table)[labels], blur)
    return values + noise * np.random.default_rng(1).standard_normal(values.shape, dtype=np.float32)


def error(labels, values, grid=GRID, **options):
    return glandularity_percent(classify(values, grid, **options)) - glandularity_percent(labels)


def test_glandularity_is_by_mass_and_counts_only_fat_and_gland():
    labels = np.array([Tissue.ADIPOSE] * 3 + [Tissue.GLAND, Tissue.SKIN, Tissue.AIR, Tissue.OTHER, Tissue.MASS])
    assert glandularity_percent(labels) == pytest.approx(100 * 1.04 / (1.04 + 3 * 0.93))


def test_a_clean_volume_gives_its_labels_back():
    labels = breast(0.3)
    found = classify(torch.from_numpy(imaged(labels, 0, 0)).requires_grad_(), GRID)
    assert found.dtype == np.uint8
    assert (found == labels).mean() > 0.995


@pytest.mark.parametrize("share", [0, 0.03, 0.5, 0.95, 1])
@pytest.mark.parametrize(("table", "noise"), [("dbt", 0.004), ("dir_dbtnet_paper", 0.002), ("ct", 0.0015)])
def test_glandularity_holds_from_fatty_to_dense(share, table, noise):
    labels = breast(share)
    assert abs(error(labels, imaged(labels, noise=noise, table=table))) < 3


@pytest.mark.parametrize("scale", [0.7, 1.3, 20_000])
@pytest.mark.parametrize("share", [0.05, 0.4])
def test_values_at_another_energy_or_in_other_units_do_as_well(scale, share):
    labels = breast(share)
    assert abs(error(labels, imaged(labels) * scale)) < 3


@pytest.mark.parametrize(("fat", "gland", "expected"), [(1.1, 0.92, (1, 1)), (1.1, 1.14, (1.1, 1.14))])
def test_peaks_that_are_both_drawn_inward_are_blurred_and_not_at_another_energy(fat, gland, expected):
    table = np.asarray(attenuation_per_mm("dbt")[[Tissue.ADIPOSE, Tissue.GLAND]])
    values = np.random.default_rng(0).normal(table * (fat, gland), 3e-4, (20_000, 2)).ravel()
    assert pure_levels(values, 3e-4, None) == pytest.approx(tuple(table * expected), rel=0.01)


def test_a_peak_of_mixed_voxels_is_not_taken_for_fat():
    values = np.repeat([0.0512, 0.055, 0.058, 0.0655, 0.0798], [20, 30, 30, 2000, 1500])
    values = np.concatenate([values, np.linspace(0.0512, 0.0655, 600)])
    assert pure_levels(values, 0, None) == pytest.approx((0.0512, 0.0798))


def test_plain_fuzzy_c_means_overrates_rare_gland():
    labels = breast(0.005)
    values = imaged(labels)
    assert abs(error(labels, values)) < 1 < 10 < error(labels, values, clustering="paper")
    assert abs(error(breast(0.5), imaged(breast(0.5)), clustering="paper")) < 2


@pytest.mark.parametrize("share", [0.1, 0.35, 0.7])
def test_blur_in_depth_and_thick_slices_keep_the_glandularity(share):
    labels = breast(share)
    # Skin that is smeared inward counts as gland. On this thin breast, all of it would add 11 points.
    assert -1 < error(labels, imaged(labels, blur=(5, 0.5, 0.5))) < 7
    thick = imaged(labels, noise=0.006).reshape(9, 8, 60, 130).mean(axis=1)
    assert abs(error(labels, thick, Grid(thick.shape, (4, 0.5, 0.5)))) < 4


@pytest.mark.parametrize("share", [0.1, 0.5, 0.85])
def test_a_single_coronal_slice_is_classified(share):
    labels = breast(share)[:, 10:11]
    assert abs(error(labels, imaged(labels), GRID.crop(1, 10, 11))) < 3


def test_skin_covers_the_surface_but_not_the_chest_wall_nor_gland_that_touches_it():
    labels = breast(0.6)
    found = classify(imaged(labels), GRID)
    assert (found[labels == Tissue.SKIN] == Tissue.SKIN).mean() > 0.93
    assert not (found[5:-5, 0, 15:-15] == Tissue.SKIN).any()


def test_calcifications_and_specks_in_the_air_change_little():
    labels = breast(0.1)
    values = imaged(labels)
    values[30:34, 10:14, 40:90:5] = 0.88
    values[:3, -3:, :3] = 0.08
    found = classify(values, GRID)
    assert not found[:3, -3:, :3].any()
    assert glandularity_percent(found) == pytest.approx(glandularity_percent(labels), abs=1.5)


def test_blurred_values_in_unknown_units_need_their_levels():
    labels = breast(0.3)
    values = imaged(labels, blur=(0, 5, 5), noise=0.001) * 1000
    assert error(labels, values, levels_per_mm=(51.2, 79.8)) == pytest.approx(error(labels, values / 1000), abs=0.1)
    with pytest.raises(InputError, match="levels_per_mm"):
        classify(values, GRID)


@pytest.mark.parametrize("top", ["tilted", "hollow"])
def test_the_breast_need_not_touch_the_top_of_the_volume(top):
    labels, (z, y, x) = np.pad(breast(0.25), ((0, 10), (0, 0), (0, 0))), np.indices((82, 60, 130))
    grid = Grid(labels.shape, (0.5, 0.8, 0.8))
    under_top = 72 - z - (0.3 * y if top == "tilted" else 24 * (np.hypot(y - 27, x - 65) < 21))
    labels[(under_top <= 3) & (labels > 0)] = Tissue.SKIN
    labels[under_top <= 0] = Tissue.AIR
    found = classify(imaged(labels), grid)
    assert np.count_nonzero(found) == pytest.approx(np.count_nonzero(labels), rel=0.02)
    assert glandularity_percent(found) == pytest.approx(glandularity_percent(labels), abs=2)


def test_skin_and_gland_that_fill_voxels_in_part_keep_the_glandularity():
    fine = breast(0.1)
    values = attenuation_per_mm()[fine].reshape(36, 2, 30, 2, 65, 2).mean((1, 3, 5))
    assert abs(error(fine, values, Grid(values.shape, (1, 1, 1)))) < 1.5


def test_depth_agrees_with_scipy_to_within_a_voxel():
    mask = np.pad(breast(0.5) > 0, ((1, 1), (0, 0), (0, 0)))
    between_centres = ndimage.distance_transform_edt(mask, sampling=GRID.voxel_mm)[1:-1]
    near = (between_centres > 0) & (between_centres < 6)
    shorter_by = (between_centres - depth_mm(mask[1:-1], GRID.voxel_mm))[near]
    assert shorter_by.min() > 0.24 and shorter_by.max() < 0.44  # half a voxel's side, and half its diagonal


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros(GRID.shape), {}, "no breast"),
        (np.full(GRID.shape, np.nan), {}, "NaN"),
        (np.ones((2, 2, 2)), {}, "its grid has"),
        (np.where(breast(0.5), 30.0, -1000.0), {}, "Hounsfield"),
        (np.ones(GRID.shape), {"levels_per_mm": (0.08, 0.05)}, "fat must be the lower"),
        (np.ones(GRID.shape), {"clustering": "k-means"}, "clustering must be"),
    ],
)
def test_bad_input_is_named(values, options, message):
    with pytest.raises(InputError, match=message):
        classify(values, GRID, **options)


@pytest.mark.parametrize("kept", [1, 0.19])
def test_victre_glandularity_is_within_3_points(shared_data, kept):
    """At half resolution, for speed. benchmarks/dose.py has it whole."""
    raw = np.frombuffer(gzip.decompress((shared_data / "victre/pc_1_crop.raw.gz").read_bytes()), dtype=np.uint8)
    table = np.zeros(256, dtype=np.uint8)
    table[1], table[[2, 33]] = Tissue.ADIPOSE, Tissue.SKIN
    table[[29, 88, 95, 125]], table[[40, 150, 225]] = Tissue.GLAND, Tissue.OTHER
    labels = table[raw.reshape(258, 539, 331)[::2, ::2, ::2].transpose(0, 2, 1)]
    gland = np.nonzero(labels == Tissue.GLAND)
    dropped = gland[2] > np.quantile(gland[2], kept)
    labels[tuple(index[dropped] for index in gland)] = Tissue.ADIPOSE
    assert glandularity_percent(labels) == pytest.approx(50 if kept == 1 else 10, abs=0.5)
    assert abs(error(labels, imaged(labels), Grid(labels.shape, (0.4, 0.4, 0.4)))) < 3
