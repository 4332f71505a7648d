import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from dbt_lightning.geometry import Grid
from dbt_lightning.io import write_volume
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm

pytest.importorskip("xraylib")

QUICK = ("photons=20000", "energy_kev=20")
MAMMO890I_BINNED_BY_8 = Grid((30, 64, 128), (1.75, 1.2, 1.2))


def slab(shape=(20, 30, 50)):
    """A block in one voxel of skin, whose upper half is gland."""
    labels = np.zeros(shape, dtype=np.uint8)
    labels[:, :-4, 4:-4] = Tissue.SKIN
    labels[1:-1, :-5, 5:-5] = Tissue.ADIPOSE
    labels[shape[0] // 2 : -1, :-5, 5:-5] = Tissue.GLAND
    return labels


def read(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def test_density_writes_a_figure_the_labels_and_a_picture(dbt):
    np.save("my breast, $1.npy", attenuation_per_mm()[slab()])
    outcome = dbt("density", "volume=my breast, $1.npy", "voxel_mm=[2,2,2]", "out=results/d.json")
    results = read("results/d.json")
    assert results["glandularity_percent"] == pytest.approx(100 * 1.04 / 1.97)
    assert results["volume_cm3"]["gland"] == pytest.approx(9 * 25 * 40 * 0.008)
    assert "52.8%" in outcome.out
    np.testing.assert_array_equal(np.load("results/d_labels.npy"), slab())
    assert imread("results/d.png").std() > 0.1


def test_density_without_a_voxel_size_says_so_and_states_no_volumes(dbt):
    np.save("labels.npy", slab())
    assert "has no voxel size" in dbt("density", "volume=labels.npy").err
    assert read("density.json")["volume_cm3"] is None
    assert read("density.json")["glandularity_percent"] == pytest.approx(100 * 1.04 / 1.97)


@pytest.mark.parametrize("geometry", [[], ["geometry=mammo890i"]])
def test_a_bare_array_takes_the_voxels_of_the_geometry_that_it_fits(dbt, geometry):
    np.save("volume.npy", slab(MAMMO890I_BINNED_BY_8.shape))
    dbt("dose", "volume=volume.npy", *geometry, *QUICK)
    results = read("dose.json")
    assert results["voxel_mm"] == pytest.approx(MAMMO890I_BINNED_BY_8.voxel_mm)
    assert (results["geometry"], results["views"]) == ("mammo890i", 21)


def test_dose_is_the_same_from_a_reconstruction_and_from_the_labels_that_density_wrote(dbt):
    write_volume("volume.mha", attenuation_per_mm()[slab()], Grid((20, 30, 50), (2, 2, 2)))
    dbt("density", "volume=volume.mha", "format=nii.gz")
    dbt("dose", "volume=volume.mha", "photons=20000", "air_kerma_mgy=4", "geometry.views=3")
    dbt("dose", "volume=density_labels.nii.gz", "photons=20000", "geometry.views=3", "out=again.json")
    results = read("dose.json")
    assert results["mean_glandular_dose_mgy"] == pytest.approx(4 * read("again.json")["mean_glandular_dose_mgy"])
    assert results["mean_glandular_dose_mgy"] > results["homogeneous_dose_mgy"] > 10 * results["uncertainty_mgy"] > 0
    assert (results["tube"]["kvp"], results["views"]) == (28, 3)
    in_gland = np.load("dose_map.npy")[slab() == Tissue.GLAND]
    assert in_gland.mean() == pytest.approx(results["mean_glandular_dose_mgy"], rel=0.03)


def test_breast_ct_has_its_own_tube_and_an_even_dose(dbt):
    np.save("labels.npy", slab((40, 30, 48)))
    dbt("dose", "volume=labels.npy", "voxel_mm=2", "geometry=koning_bct", "photons=100000")
    results, dose_map = read("dose.json"), np.load("dose_map.npy")
    assert (results["tube"]["kvp"], results["thickness_mm"]) == (49, None)
    assert dose_map[0].sum() == pytest.approx(dose_map[-1].sum(), rel=0.15)


def test_dose_to_a_breast_without_gland_is_undefined(dbt):
    np.save("labels.npy", np.where(slab() == Tissue.GLAND, 1, slab()))
    assert "undefined" in dbt("dose", "volume=labels.npy", "voxel_mm=2", *QUICK).out
    assert read("dose.json")["mean_glandular_dose_mgy"] is None
    assert read("dose.json")["undefined"] == {"mean_glandular_dose_mgy": "no voxel is gland"}


def test_the_reference_case_is_shown_beside_the_published_figures(dbt):
    assert "4697.3" in dbt("dose", "case=tg195", "angles_deg=[0]", "energy_kev=16.8", "photons=1e5").out
    assert read("dose.json")["tissue_ev_per_photon"] == pytest.approx(4697.3, rel=0.015)
    assert len(read("dose.json")["voi_ev_per_photon"]) == 7


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("density", "volume is missing"),
        ("density volume=absent.npy", "absent.npy"),
        ("density volume=air.npy voxel_mm=1", "neither fat nor gland"),
        ("density volume=labels.npy out=density.png", "must end in .json"),
        ("density volume=labels.npy format=jpg", "no volume format"),
        ("density volume=[labels.npy,air.npy] clustering=none out=all", "error: clustering='none'"),
        ("dose volume=labels.npy", "voxel_mm"),
        ("dose volume=labels.npy case=tg195", "Remove volume"),
        ("dose case=tg196", "tg195"),
        ("dose case=tg195 angles_deg=[120]", "angles_deg must"),
        ("dose case=tg195 photons=0", "photons must"),
        ("dose case=tg195 tube.kvp=30", "half-value layer"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(dbt, words, message):
    np.save("labels.npy", slab())
    np.save("air.npy", 0 * slab())
    assert message in dbt(*words.split(), ok=False).err
    assert sorted(path.name for path in Path().iterdir()) == ["air.npy", "labels.npy"]


@pytest.mark.parametrize("name", ["density.json", "density.png", "density_labels.npy"])
def test_no_output_is_replaced_unasked(dbt, name):
    np.save("labels.npy", slab())
    Path(name).write_text("mine")
    assert "already exists" in dbt("density", "volume=labels.npy", "voxel_mm=2", ok=False).err
    assert Path(name).read_text() == "mine"
