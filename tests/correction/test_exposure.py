"""The estimate of an exposure, on DICOM exams whose headers and readings have known flaws."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning.correction import correct
from dbt_lightning.correction.exposure.beliefs import Measurement, combine, exactly, measured, stated
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Paddle
from dbt_lightning.io import write_scan
from dbt_lightning.lesion import Lesion
from dbt_lightning.models.universal.flattening import FlattenedProjector
from dbt_lightning.simulation.slab import Slab
from tests import exams
from tests.exams import Exam


def figures(scan):
    return {figure.name.split(" at ")[0].split(" under ")[0]: figure for figure in scan.exposure}


def test_beliefs_combine_as_gaussians_do():
    found = combine({"a": measured(10, 2), "b": exactly(3)}, [Measurement({"a": 1, "b": 2}, measured(21, 1))])
    assert found.values == pytest.approx({"a": (10 / 4 + 15) / (1 / 4 + 1), "b": 3})
    assert found.deviation(a=2, b=1) == pytest.approx(2 * (1 / 4 + 1) ** -0.5, abs=1e-4) and not found.deviation(b=1)


@pytest.mark.parametrize(("seen", "value", "source"), [(50.6, 50, "header"), (55, 54.74, "estimated from the views")])
def test_a_stated_figure_stays_unless_the_views_contradict_it(seen, value, source):
    found = combine({"t": stated(50, "header", (0.5, 3))}, [Measurement({"t": 1}, measured(seen, 0.7))])
    assert (found.values["t"], found.sources["t"]) == (pytest.approx(value, abs=0.01), source)


def test_a_sound_header_is_kept_and_each_figure_has_its_source(tmp_path):
    exam = Exam()
    scan = api.read_scan(exam.save(tmp_path / "s", EntranceDoseInmGy=0.25))
    assert (scan.thickness_mm, scan.geometry.grid.low_mm[0], scan.xray.kvp, scan.xray.scatter_scale) == (48, 25, 30, 1)
    assert scan.paddle.is_flat and not scan.warnings and scan.air_kerma_mgy == 15 * 0.25
    assert figures(scan)["thickness"].source == "from the header" and 0 < figures(scan)["thickness"].uncertainty < 1.5
    assert figures(scan)["blank"].value == pytest.approx(exams.AIR, rel=0.06)
    write_scan(tmp_path / "s.h5", scan)
    again = api.read_scan(tmp_path / "s.h5")
    assert (again.exposure, again.paddle, again.air_kerma_mgy) == (scan.exposure, scan.paddle, scan.air_kerma_mgy)


FLAWS = {
    "thin header": (Exam(), {"BodyPartThickness": 43}),
    "thick header": (Exam(), {"BodyPartThickness": 53}),
    "no thickness": (Exam(), {"BodyPartThickness": None}),
    "tilt": (Exam(fall_mm=10), {}),
    "spot paddle": (Exam(spot_mm=14), {}),
    "no filter": (Exam(), {"FilterMaterial": None}),
    "no voltage": (Exam(), {"KVP": None}),
    "no tube": (Exam(), dict.fromkeys(("KVP", "FilterMaterial", "AnodeTargetMaterial"))),
    "untagged grid": (Exam(scatter=0.3), {"Grid": None}),
    "offset": (Exam(), {"offset": 300}),
    "marked air": (Exam(), {"air": 7000, "ceiling": 1800, "marker": 16383}),
    "air at full scale": (Exam(), {"air": 30000}),
    "air clipped below full scale": (Exam(), {"air": 14000, "ceiling": 7500}),
    "uneven exposure": (Exam(), {"air": np.r_[3500, [7000] * 14], "ceiling": 1800, "marker": 16383}),
    "all at once": (
        Exam(fall_mm=10),
        {"BodyPartThickness": 52, "KVP": 31, "FilterMaterial": None, "air": 7000, "ceiling": 1800, "marker": 16383},
    ),
    "dense": (Exam(gland=0.5), {"BodyPartThickness": 44}),
}


@pytest.mark.parametrize("name", FLAWS)
def test_a_flawed_exam_gives_the_true_top_and_the_true_amount_of_gland(tmp_path, name):
    exam, changes = FLAWS[name]
    scan = correct(api.read_scan(exam.save(tmp_path / "s", **changes)))
    top_mm, gland_percent = exam.errors(scan)
    assert abs(top_mm) < 2 and abs(gland_percent) < 4 and not scan.warnings
    assert scan.geometry.grid.high_mm[0] > exams.SUPPORT_MM + exam.thickness_mm - 1
    assert scan.geometry.grid.low_mm[0] == pytest.approx(exams.SUPPORT_MM, abs=0.5)


def test_a_saturated_rim_is_tissue_within_its_bound(tmp_path):
    exam = Exam()
    scan = api.read_scan(exam.save(tmp_path / "s", air=7000, ceiling=1800, marker=16383))
    true, ceiling = exam.scan().projections, -np.log((1800 - exams.OFFSET) / float(scan.blank_counts.mean()))
    rim = (true > 0.3) & (true < np.log(7000 / 1900))
    assert (scan.projections[rim] - true[rim]).abs().median() < 0.15 and scan.projections[rim].max() < ceiling + 0.03
    assert scan.projections[true < -0.01].abs().median() < 0.06


def test_what_the_user_gives_is_obeyed(tmp_path):
    folder = Exam(scatter=0.3).save(tmp_path / "s")
    scan = api.read_scan(folder, {"gap_mm": 23}, thickness_mm=44, dark=20, xray={"kvp": 28, "grid": False})
    assert (scan.thickness_mm, scan.geometry.grid.low_mm[0], scan.geometry.volume_shape[0]) == (44, 23, 44)
    assert (scan.xray.kvp, scan.xray.scatter_scale, figures(scan)["detector's offset"].value) == (28, 1, 20)


def test_a_right_support_stays_under_a_thick_breast_on_a_wide_arc(tmp_path):
    exam = Exam(thickness_mm=80, scanner="siemens_inspiration")
    folder = exam.save(
        tmp_path / "s", Manufacturer="SIEMENS", DistanceSourceToDetector=650, DistanceSourceToPatient=633
    )
    grid = api.read_scan(folder).geometry.grid
    assert grid.low_mm[0] == 17 and grid.high_mm[0] > 96


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"BodyPartThickness": 4.8}, {}, "thickness.*in cm.*thickness_mm=48"),
        ({}, {"thickness_mm": 4.8}, "thickness_mm is 4.8.*in cm"),
        ({"PresentationIntentType": "FOR PRESENTATION"}, {}, "processed for presentation"),
        ({}, {"blank": 5000}, "times as bright as the blank"),
    ],
)
def test_what_cannot_be_right_is_refused(tmp_path, changes, keys, message):
    with pytest.raises(InputError, match=message):
        api.read_scan(Exam().save(tmp_path / "s", **changes), **keys)


@pytest.mark.parametrize("gland", [0.05, 0.2])
def test_tissue_that_fills_the_views_is_not_taken_for_air(tmp_path, gland):
    folder = Exam(gland=gland).save(tmp_path / "s", field=np.s_[:40, 34:94])
    with pytest.raises(InputError, match=r"air.*Give blank="):
        api.read_scan(folder)
    assert figures(api.read_scan(folder, blank=exams.AIR + exams.OFFSET))["blank"].value == exams.AIR


def test_a_slab_gets_no_anatomy_and_no_blank_from_its_level(tmp_path):
    slab = Exam(is_slab=True)
    volume = api.reconstruct(slab.save(tmp_path / "a"), geometry={"binning": 2})
    np.testing.assert_allclose(volume.numpy()[1:-1, 3:12, 25:40].mean((1, 2)), exams.SLAB_PER_MM, rtol=0.05)
    with pytest.raises(InputError, match=r"blank=.*no breast"):
        api.read_scan(slab.save(tmp_path / "b", air=7000, ceiling=1800))


def test_inspect_prints_the_exposure(dbt, tmp_path):
    Exam().save(tmp_path / "s", BodyPartThickness=43)
    (line,) = (line for line in dbt("inspect", "s").out.splitlines() if "thickness:" in line)
    assert float(line.split()[1]) == pytest.approx(48, abs=1.5) and "±" in line and "estimated from the views" in line


@pytest.mark.parametrize("paddle", [Paddle(slope=0.15), Paddle(spot_depth_mm=12, spot_y_mm=30, spot_radius_mm=25)])
def test_a_flattened_breast_projects_as_the_pressed_one_and_has_an_exact_adjoint(paddle):
    scan = replace(Exam().scan().binned(3), paddle=paddle)
    plain, generator = api.Projector(scan.geometry), torch.Generator().manual_seed(0)
    scan = replace(scan, thickness_mm=float(scan.geometry.grid.size_mm[0]))
    flattened = FlattenedProjector(plain, paddle, scan.projections)
    ones = torch.ones(scan.geometry.volume_shape)
    torch.testing.assert_close(flattened(ones), plain(ones * scan.thickness_mask()), atol=1e-3, rtol=1e-4)
    x, y = torch.rand(ones.shape, generator=generator), torch.rand(scan.projections.shape, generator=generator)
    assert float((flattened(x) * y).sum()) == pytest.approx(float((x * flattened.adjoint(y)).sum()), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "points"), [("spot paddle", 5), ("all at once", 6)])
def test_the_default_model_and_density_are_right_with_no_keys(tmp_path, name, points):
    exam, changes = FLAWS[name]
    found, (percent, cm3) = api.density(api.reconstruct(exam.save(tmp_path / "s", **changes))), exam.truth()
    assert found["glandularity_percent"] == pytest.approx(percent, abs=points)
    assert sum(found["volume_cm3"].values()) == pytest.approx(cm3, rel=0.08)


@pytest.mark.slow
def test_a_breast_with_too_little_fat_has_a_density_only_if_its_air_is_measured(tmp_path):
    exam = Exam(gland=0.85)
    found = api.density(api.reconstruct(exam.save(tmp_path / "plain")))
    assert found["glandularity_percent"] == pytest.approx(exam.truth()[0], abs=6)
    assert 1 < found["glandularity_uncertainty_percent"] < 5
    api.reconstruct(exam.save(tmp_path / "s", air=7000, ceiling=1800, marker=16383), out=tmp_path / "v.npy")
    with pytest.raises(InputError, match="too little fat"):
        api.density(tmp_path / "v.npy")


@pytest.mark.parametrize("method", ["mltr", "fbp", "pretrained:dir_dbtnet", "pretrained:dbtor_x"])
def test_every_kind_of_method_leaves_air_above_a_tilted_paddle(method):
    scan = replace(correct(Exam(fall_mm=10).scan()).binned(3), paddle=Paddle(slope=10 / exams.LENGTH_MM), label=None)
    volume = api.reconstruct(scan, method, native=True, align=False, **{"iterations": 5} if method == "mltr" else {})
    above = (scan.thickness_mask() == 0).expand_as(volume)
    assert above.any() and volume[above].abs().mean() < 0.1 * volume[:8, :10, 18:26].abs().mean()


@pytest.mark.slow
def test_specks_above_a_paddle_that_is_estimated_too_low_still_show():
    keys = {"name": "hologic_dimensions", "detector_shape": [100, 260], "pixel_mm": [0.14, 0.14]}
    specks = [Lesion("calcification", (25 + 27.5, 4 + n, 2.5 * n - 5), (0.15,) * 3) for n in range(5)]
    scan = api.simulate(keys, phantom=Slab((30, 20, 50), (25, 0, 0), exams.FAT).with_lesions(specks), photons=6000)

    def peaks(room_mm):
        low = replace(scan, thickness_mm=26.0, paddle=Paddle(room_mm=room_mm))
        volume = api.reconstruct(low, "pretrained:universal2", align=False)
        places = np.round(volume.grid.index_of([speck.center_mm for speck in specks])).astype(int)
        return [float(volume[z, y - 2 : y + 3, x - 2 : x + 3].max()) for z, y, x in places]

    assert np.median(peaks(4.0)) > 0.18 and max(peaks(0.0)) == 0


@pytest.mark.slow
def test_what_leaks_through_a_collimator_is_no_offset(tmp_path):
    keys = {"name": "ge_pristina", "binning": 16}
    api.simulate(keys, recipe="clinical", thickness_mm=72, seed=3, out=tmp_path / "s")
    scan = api.read_scan(tmp_path / "s")
    assert scan.valid is not None and figures(scan)["detector's offset"].value == 0
