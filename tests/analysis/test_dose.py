import sys

import numpy as np
import pytest
import torch

from dbt_lightning.analysis.dose import Tube, mean_glandular_dose
from dbt_lightning.analysis.dose.tg195 import tg195
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.physics import materials
from dbt_lightning.physics.tissues import Tissue

xraylib = pytest.importorskip("xraylib")

ARC = {"source_to_detector_mm": 660, "gap_mm": 15, "pivot_mm": 15, "detector_shape": (110, 200), "pixel_mm": (1, 1)}
DBT = Scanner(**ARC, views=5).build()
MAMMOGRAPHY = Scanner(**ARC, angles_deg=[0]).build(80)
QUICK = {"photons": 20_000, "energy_kev": 20}


def half_cylinder(thickness=40, skin=2, radius=80):
    """Fat and gland in a fine chequerboard, under skin, in 1 mm voxels."""
    z, y, x = np.indices((thickness, radius, 2 * radius))
    distance = np.hypot(y + 0.5, x + 0.5 - radius)
    inside = (distance < radius - skin) & (z >= skin) & (z < thickness - skin)
    labels = np.where(inside, Tissue.ADIPOSE + (z + y + x) % 2, Tissue.SKIN * (distance < radius)).astype(np.uint8)
    return labels, Grid(labels.shape, (1, 1, 1))


def test_air_absorbs_energy_as_nist_tabulates():
    energies, nist = [10, 15, 20, 30, 50, 100], [4.742, 1.334, 0.5389, 0.1537, 0.04098, 0.02325]
    ours = materials.interactions(materials.AIR).transfer_cm2_per_g[materials.energy_index(energies)]
    np.testing.assert_allclose(ours, nist, rtol=0.007)


@pytest.mark.parametrize("energy", [12, 30, 90])
def test_scattering_angles_follow_xraylibs_differential_cross_sections(energy):
    angles = np.linspace(1e-2, np.pi, 1500)
    for process, differential in enumerate((xraylib.DCS_Rayl_CP, xraylib.DCS_Compt_CP)):
        weights = np.sin(angles) * [differential("H2O", energy, angle) for angle in angles]
        row = materials.ANGLE_ROW[materials.energy_index(energy)]
        quantiles = materials.interactions(materials.WATER).cosines[process, row]
        mean = (quantiles[1:] + quantiles[:-1]).mean() / 2
        assert mean == pytest.approx(np.average(np.cos(angles), weights=weights), abs=0.006)


@pytest.mark.parametrize(
    ("angle", "tissue", "boxes"),
    [
        (0, 4697.3, [17.692, 18.070, 17.865, 17.262, 17.768, 5.417, 56.017]),
        (15, 4577.7, [15.217, 16.836, 16.943, 16.431, 18.370, 5.043, 54.974]),
    ],
)
def test_tg195_case_3_is_reproduced(angle, tissue, boxes):
    """With a tenth of the photons that benchmarks/dose.py follows, so the boxes get their noise as leeway."""
    result = tg195([angle], photons=1_000_000)
    assert result.tissue_ev_per_photon == pytest.approx(tissue, rel=0.015)
    noise = np.divide(result.voi_uncertainty_ev_per_photon, boxes)
    assert noise.max() < 0.02
    assert (np.abs(np.divide(result.voi_ev_per_photon, boxes) - 1) < 0.04 + 2 * noise).all()


def test_tg195_takes_other_angles_and_energies():
    usual, harder = (tg195([-40], photons=100_000, energy_kev=energy).voi_ev_per_photon for energy in (16.8, 40))
    assert usual[0] > 1.2 * usual[4]  # the box nearer the source
    assert usual[6] / usual[5] > 8 > 2.5 > harder[6] / harder[5]


@pytest.mark.parametrize(("thickness", "g"), [(20, 0.543), (40, 0.322), (60, 0.208)])
def test_dose_per_air_kerma_is_near_dances_factors(thickness, g):
    """Dance's breast has 5 mm of fat around equal masses of fat and gland. g is for 0.5 mm of Al; s is 1.042.

    Our air kerma leaves out the paddle's scatter, which adds about a tenth, so our factors may be higher by that much.
    """
    labels, grid = half_cylinder(thickness, skin=5)
    labels[labels == Tissue.SKIN] = Tissue.ADIPOSE
    dose = mean_glandular_dose(labels, grid, MAMMOGRAPHY, photons=50_000, tube=Tube(kvp=28, hvl_mm_al=0.5))
    print(f"{thickness} mm: {dose.mean_glandular_dose_mgy:.3f} mGy/mGy, Dance {g * 1.042:.3f}")
    assert 1.0 < dose.mean_glandular_dose_mgy / (g * 1.042) < 1.12


def test_a_speck_of_gland_on_the_ct_axis_gets_the_air_kerma_times_the_ratio_of_absorption():
    orbit = {"views": 8, "first_angle_deg": 0, "last_angle_deg": 315, "detector_turn": 1, "pivot_mm": 200}
    geometry = Scanner(**orbit, gap_mm=None, detector_shape=(4, 4), pixel_mm=(0.2, 0.2)).build(1)
    labels = np.full((2, 2, 2), Tissue.GLAND, dtype=np.uint8)
    dose = mean_glandular_dose(labels, Grid((2, 2, 2), [0.15] * 3), geometry, photons=400_000, energy_kev=15)

    def absorption(material):
        return sum(share * xraylib.CS_Photo_CP(symbol, 15) for symbol, share in material.shares)

    shadow = np.exp(-0.16 * 0.15)  # gland attenuates 0.16/mm at 15 keV, over half the speck
    expected = absorption(materials.GLAND) / absorption(materials.AIR) * shadow
    assert dose.mean_glandular_dose_mgy == pytest.approx(expected, rel=0.025)
    assert dose.thickness_mm is None


def test_the_result_does_not_depend_on_the_number_of_threads():
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(mean_glandular_dose(*half_cylinder(), DBT, **QUICK))
    finally:
        torch.set_num_threads(before)
    assert results[0].mean_glandular_dose_mgy == results[1].mean_glandular_dose_mgy
    assert results[0].uncertainty_mgy == results[1].uncertainty_mgy
    np.testing.assert_array_equal(results[0].dose_map_mgy, results[1].dose_map_mgy)


def test_the_uncertainty_is_the_spread_between_seeds():
    breast = half_cylinder(20, radius=40)
    doses = [mean_glandular_dose(*breast, DBT, photons=5000, energy_kev=20, seed=(seed, 1)) for seed in range(30)]
    spread = np.std([dose.mean_glandular_dose_mgy for dose in doses], ddof=1)
    assert spread == pytest.approx(np.mean([dose.uncertainty_mgy for dose in doses]), rel=0.35)


def test_dose_scales_with_air_kerma_and_the_map_averages_to_it():
    labels, grid = half_cylinder()
    one, three = (mean_glandular_dose(labels, grid, DBT, air_kerma_mgy=kerma, **QUICK) for kerma in (1, 3))
    assert three.mean_glandular_dose_mgy == pytest.approx(3 * one.mean_glandular_dose_mgy)
    gland = np.where(labels == Tissue.GLAND, three.dose_map_mgy, np.nan)
    assert np.nanmean(gland) == pytest.approx(three.mean_glandular_dose_mgy, rel=0.03)
    assert np.nanmean(gland[-5]) > 4 * np.nanmean(gland[4])
    assert not three.dose_map_mgy[labels == Tissue.AIR].any()


def test_the_homogeneous_estimate_ignores_where_the_gland_lies():
    mixed, grid = half_cylinder()
    inside = np.isin(mixed, [Tissue.ADIPOSE, Tissue.GLAND])
    high = np.where(inside, Tissue.ADIPOSE + (np.arange(40) >= 20)[:, None, None], mixed).astype(np.uint8)
    even, top, bottom = (mean_glandular_dose(labels, grid, DBT, **QUICK) for labels in (mixed, high, high[::-1]))
    assert even.mean_glandular_dose_mgy == pytest.approx(even.homogeneous_dose_mgy, rel=0.03)
    assert [top.homogeneous_dose_mgy, bottom.homogeneous_dose_mgy] == pytest.approx([even.homogeneous_dose_mgy] * 2)
    assert top.mean_glandular_dose_mgy > 1.3 * top.homogeneous_dose_mgy > 1.8 * bottom.mean_glandular_dose_mgy


def test_a_stack_under_a_fan_beam_is_irradiated_as_by_a_half_cone(caplog):
    arc = {"views": 5, "pivot_mm": 50, "gap_mm": None, "detector_turn": 1, "pixel_mm": (1, 1)}
    fan = Scanner(**arc, half_cone=False, detector_shape=(1, 220)).build(40)
    cone = Scanner(**arc, detector_shape=(100, 220)).build(40)
    stacked, whole = (mean_glandular_dose(*half_cylinder(), g, photons=50_000, energy_kev=20) for g in (fan, cone))
    assert stacked.mean_glandular_dose_mgy == pytest.approx(whole.mean_glandular_dose_mgy, rel=0.02)
    assert not caplog.records


def test_air_around_the_breast_changes_nothing():
    labels, grid = half_cylinder()
    padded = np.pad(labels, ((3, 9), (0, 5), (11, 2)))
    tight, loose = (mean_glandular_dose(v, Grid(v.shape, grid.voxel_mm), DBT, **QUICK) for v in (labels, padded))
    assert loose.mean_glandular_dose_mgy == pytest.approx(tight.mean_glandular_dose_mgy)
    assert loose.thickness_mm == 40


@pytest.mark.parametrize(
    ("thickness", "kvp", "hvl"), [(22, 27, 0.519), (49, 28, 0.53), (50, 29, 0.538), (95, 31, 0.557)]
)
def test_the_tube_follows_the_papers_table(thickness, kvp, hvl):
    assert Tube().completed(thickness) == Tube(kvp=kvp, hvl_mm_al=hvl, filter="Rh")


def test_a_fitted_filter_gives_the_spectrum_that_spekpy_gives():
    spekpy = pytest.importorskip("spekpy")
    peer = spekpy.Spek(kvp=28, th=20, dk=0.2).filter("Rh", 0.06).filter("Air", 600)
    path = [(materials.AIR, 600)]
    ours = Tube(kvp=28, hvl_mm_al=peer.get_hvl1(), filter="Rh").spectrum(path).behind(path)
    assert np.average(ours.energies_kev, weights=ours.photons) == pytest.approx(peer.get_emean(), abs=0.1)


def test_without_gland_only_the_homogeneous_dose_is_defined():
    labels, grid = half_cylinder()
    labels[labels == Tissue.GLAND] = Tissue.ADIPOSE
    dose = mean_glandular_dose(labels, grid, DBT, **QUICK)
    assert dose.mean_glandular_dose_mgy is None and dose.uncertainty_mgy is None
    assert 0.3 < dose.homogeneous_dose_mgy < 0.7


def test_a_breast_wider_than_the_beam_and_a_lone_slice_are_pointed_out(caplog):
    labels, grid = half_cylinder()
    mean_glandular_dose(labels, Grid(labels.shape, (1, 2, 2)), DBT, **QUICK)
    assert "outside the beam" in caplog.text
    mean_glandular_dose(labels[:, :1], grid.crop(1, 0, 1), DBT, **QUICK)
    assert "not a whole breast" in caplog.text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"photons": 0}, "photons must be"),
        ({"seed": -1}, "seed must be"),
        ({"energy_kev": 20_000}, "energy_kev must be"),
        ({"air_kerma_mgy": float("nan")}, "air_kerma_mgy must be"),
        ({"tube": Tube(kvp=28, hvl_mm_al=0.5)}, "either energy_kev"),
        ({"energy_kev": None, "tube": Tube(kvp=28, hvl_mm_al=5)}, "out of reach"),
        ({"energy_kev": None, "tube": Tube(kvp=28, hvl_mm_al=0.5, filter="lead")}, "no element"),
        ({"labels": np.zeros((40, 80, 160), dtype=np.uint8)}, "neither fat nor gland"),
        ({"labels": np.full((40, 80, 160), 0.05)}, "whole numbers"),
        ({"grid": Grid((4, 4, 4), (1, 1, 1))}, "their grid has"),
        ({"grid": Grid((40, 80, 160), (20, 1, 1))}, "not above the breast"),
        ({"geometry": Scanner(**ARC, beam="parallel").build()}, "point source"),
    ],
)
def test_bad_input_is_named(changes, message):
    labels, grid = half_cylinder()
    with pytest.raises(InputError, match=message):
        mean_glandular_dose(**{"labels": labels, "grid": grid, "geometry": DBT, **QUICK, **changes})


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "spekpy", None)
    with pytest.raises(InputError, match=r"pip install spekpy"):
        mean_glandular_dose(*half_cylinder(), DBT, photons=1000, tube=Tube(kvp=33, hvl_mm_al=0.6))
