from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import dbt_lightning as api
from dbt_lightning.analysis.density import classify, glandularity_percent
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.phantom import VoxelPhantom

GRID = Grid((40, 70, 130), (1, 1, 1))
Z, Y, X = np.indices(GRID.shape) + np.reshape((-19.5, 0.5, -64.5), (3, 1, 1, 1))
UNDER_SURFACE_MM = np.minimum(62 - np.hypot(X, Y), 20 - np.abs(Z))


@cache
def breast(gland_share):
    score = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=GRID.shape), 2)
    score = score / score.std() - (Z / 12) ** 2
    inside = UNDER_SURFACE_MM > 2
    is_gland = score > np.quantile(score[inside], 1 - gland_share)
    return np.where(inside, Tissue.ADIPOSE + is_gland, Tissue.SKIN * (UNDER_SURFACE_MM > 0)).astype(np.uint8)


def holding(tissue, body, gland_share=0.2):
    return np.where(body & (UNDER_SURFACE_MM > 2), np.uint8(tissue), breast(gland_share))


def wedge(slope, bow=0.0):
    return (10 + slope * X - bow * X**2) * np.sqrt((1 - (Z / 16) ** 2).clip(0)) > Y


def ellipsoid(y, x, half_length, half_width):
    return (Z / 13) ** 2 + ((Y - y) / half_length) ** 2 + ((X - x) / half_width) ** 2 < 1


def smeared(labels):
    """The tissue under the skin is blurred in depth, as by a limited arc."""
    values, inside = attenuation_per_mm()[labels], (UNDER_SURFACE_MM > 2).astype(np.float32)
    blurred, weight = (ndimage.gaussian_filter(each, (4, 0.5, 0.5)) for each in (values * inside, inside))
    return np.where(inside, blurred / weight.clip(1e-6), values)


BODIES = {
    "muscle on the right": (Tissue.MUSCLE, wedge(0.3)),
    "steep, bowed muscle on the left": (Tissue.MUSCLE, wedge(-0.6, 0.002)),
    "silicone": (Tissue.IMPLANT, ellipsoid(0, 0, 32, 34)),
    "small silicone to one side": (Tissue.IMPLANT, ellipsoid(8, -18, 18, 22)),
    "saline": (Tissue.SALINE_IMPLANT, ellipsoid(5, 8, 28, 32)),
}


def check(found, labels, tissue, points):
    assert (found == tissue).sum() == pytest.approx((labels == tissue).sum(), rel=0.25)
    assert (labels[found == tissue] == tissue).mean() > 0.75
    assert glandularity_percent(found) == pytest.approx(glandularity_percent(labels), abs=points)


@pytest.mark.parametrize("name", BODIES)
def test_a_body_is_labelled_and_left_out_of_the_glandularity(name):
    labels = holding(*BODIES[name])
    check(classify(smeared(labels), GRID), labels, BODIES[name][0], points=3)


def test_a_muscle_is_found_in_fine_voxels():
    labels = holding(Tissue.MUSCLE, wedge(0.3))[::2]
    values, labels = (each.repeat(2, 1).repeat(3, 2) for each in (attenuation_per_mm()[labels], labels))
    check(classify(values, Grid(labels.shape, (2, 1 / 2, 1 / 3))), labels, Tissue.MUSCLE, points=3)


@pytest.mark.parametrize("gland_share", [0.6, 0.85])
def test_none_is_invented_in_a_dense_breast(gland_share):
    assert classify(smeared(breast(gland_share)), GRID).max() == Tissue.SKIN


@pytest.mark.parametrize("shape", [ellipsoid(0, 0, 32, 34), Y < 20], ids=["core", "layer"])
def test_a_phantoms_smooth_gland_stays_gland(shape):
    labels = holding(Tissue.GLAND, shape, gland_share=0)
    assert classify(attenuation_per_mm()[labels], GRID).max() == Tissue.SKIN


def test_an_implant_that_hides_nearly_all_tissue_is_refused():
    with pytest.raises(InputError, match="implant displaced"):
        classify(smeared(holding(Tissue.IMPLANT, ellipsoid(0, 0, 54, 54))), GRID, levels_per_mm=(0.0512, 0.0798))


def test_silicone_shades_the_gland_under_it_and_gets_no_dose():
    pytest.importorskip("xraylib")
    doses = {}
    for tissue in (Tissue.SALINE_IMPLANT, Tissue.IMPLANT):
        labels = holding(tissue, ellipsoid(0, 0, 40, 45), gland_share=0)
        labels[3:6, :20, 50:80] = Tissue.GLAND
        found = api.dose(labels, voxel_mm=1.0, geometry="hologic_dimensions", energy_kev=20, photons=300_000)
        assert not found.dose_map_mgy[labels == tissue].any()
        doses[tissue] = found.mean_glandular_dose_mgy
    assert doses[Tissue.IMPLANT] < 0.4 * doses[Tissue.SALINE_IMPLANT]


def measured(labels):
    """The density of the default model's reconstruction, and its error in points of gland."""
    geometry = api.scanner("hologic_dimensions", detector_shape=[90, 180], pixel_mm=[0.9, 0.9], thickness_mm=40)
    scan = api.simulate(geometry, phantom=VoxelPhantom(labels, GRID).placed(geometry), xray="w_al", photons=200_000)
    found = api.density(api.reconstruct(scan))
    return found, found.glandularity_percent - glandularity_percent(labels)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["muscle on the right", "silicone", "saline"])
def test_the_same_holds_for_the_default_models_reconstruction_in_a_real_beam(name):
    labels, tissue = holding(*BODIES[name]), BODIES[name][0]
    (found, error), (_, without_body) = measured(labels), measured(breast(0.2))
    assert found.volume_cm3[tissue.name.lower()] == pytest.approx((labels == tissue).sum() / 1000, rel=0.3)
    assert abs(error) < abs(without_body) + 3 and abs(without_body) < 5  # some of its 2 mm of skin pass for gland
