"""Refusing a geometry, or a result, that does not explain the data, and nothing that is sound."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as dbt
from dbt_lightning import Projector, models
from dbt_lightning.correction.alignment.axis import detector_shift_pixels
from dbt_lightning.correction.alignment.geometry_checks import check_geometry, require_geometry
from dbt_lightning.correction.field.residual import fit_of
from dbt_lightning.errors import InputError
from dbt_lightning.io import write_scan
from dbt_lightning.simulation import random_breast, simulate
from tests import tiny
from tests.shapes import cylinders, slab

PARTS = (0.02, (154, 6), (38, 42)), (0.02, (165, 20), (7, 7))


def orbit(offset=0.0, rows=1, **keys):
    keys = {"half_cone": False, "detector_shape": (rows, 80), "pixel_mm": (2, 2), "views": 60} | keys
    return tiny.orbit(30, 1 if rows == 1 else 4, 4.0, detector_offset_mm=(0, offset), **keys)


@pytest.mark.parametrize("seed", range(12))
def test_a_detectors_shift_is_measured_on_any_orbit_and_only_if_it_is_there(seed):
    rng = np.random.default_rng(seed)
    beam, arc = [("parallel", 180), ("cone", rng.uniform(200, 280)), ("cone", -360)][seed % 3]
    keys = {"beam": beam, "arc": arc, "flip_cols": rng.random() < 0.5, "rows": rng.choice([1, 6]), "views": 90}
    known, shift = rng.uniform(-50, 50) * (arc == -360), rng.uniform(3, 16) * rng.choice([-1, 1])
    scan = cylinders(orbit(known + shift, **keys), *PARTS)
    hardened = scan.projections * (1 - 0.1 * scan.projections) + torch.tensor(
        rng.normal(0, 0.02, scan.projections.shape)
    )
    scan = replace(scan, projections=hardened.float())
    assert detector_shift_pixels(scan) is None
    found = detector_shift_pixels(replace(scan, geometry=orbit(known, **keys)))
    assert found == pytest.approx(shift / 2 * (-1 if keys["flip_cols"] else 1), abs=0.4)


def test_a_shift_on_half_a_turn_is_told_with_its_fix():
    keys = {"beam": "parallel", "arc": 180}
    shifted = replace(cylinders(orbit(3, **keys), *PARTS), geometry=orbit(**keys))
    with pytest.raises(InputError, match="detector_offset_mm"):
        require_geometry(shifted)
    (warning,) = require_geometry(shifted, align=False).warnings
    assert float(warning.partition("add ")[2].split()[0]) == pytest.approx(3, abs=0.6)


def test_tissue_that_runs_off_the_detector_is_no_wrong_geometry():
    assert check_geometry(slab(tiny.dbt(40), 40)) == []


@pytest.mark.parametrize(
    ("scan", "model"),
    [
        (slab(tiny.dbt(40), 40), models.SART()),
        (simulate(random_breast(tiny.dbt(40), 0), tiny.dbt(40), photons=10), models.MLTR()),
        (cylinders(orbit(rows=12), *PARTS), models.FBP()),
        (cylinders(orbit(detector_shape=(1, 48)), *PARTS), models.FBP()),
    ],
    ids=["truncated", "noisy", "longer than the cone", "wider than the field"],
)
def test_a_good_result_gets_no_warning(scan, model):
    fit = fit_of(scan, model(scan, Projector(scan.geometry)), field_only=not model.fits_the_data)
    assert not fit.misfit > fit.limit()


def test_a_poor_result_that_the_user_asked_for_gets_a_warning(caplog):
    scan = simulate(random_breast(tiny.dbt(40), 0), tiny.dbt(40))
    dbt.reconstruct(scan, models.MLTR())
    assert "does not explain" not in caplog.text
    dbt.reconstruct(scan, models.MLTR(1))
    assert "does not explain the data: its projections miss them" in caplog.text
    assert fit_of(scan, 0.7 * scan.label).residual == pytest.approx(0.3, abs=0.02)


@pytest.fixture(scope="module")
def exam():
    """A thin breast amid much air, with its scatter left in, which no volume explains well."""
    return dbt.simulate(dbt.scanner("hologic_dimensions", binning=24), recipe="clinical", xray="w_al", seed=0)


def test_scatter_is_no_wrong_geometry_and_no_fault_of_the_method(exam):
    assert check_geometry(exam) == []
    volume = dbt.reconstruct(replace(exam, xray=None), "mltr")
    assert fit_of(exam, volume).misfit > 0.09


def test_views_that_fit_only_when_reversed_are_refused_until_the_key_is_given(exam, tmp_path):
    backward = replace(exam, projections=exam.projections.flip(0))
    with pytest.raises(InputError, match="reverse_angles=true"):
        dbt.reconstruct(backward, "mltr", align=False, out=tmp_path / "v.npy")
    assert not list(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"case 2: .*reverse_angles=true"):
        dbt.evaluate(["fbp"], [exam, backward])
    right, mended = (dbt.reconstruct(s, "mltr", align=False, reverse_angles=s is backward) for s in (exam, backward))
    assert (mended - right).norm() < 0.01 * right.norm()


def test_training_refuses_a_folder_that_holds_reversed_views(exam, tmp_path):
    from dbt_lightning.training import ScanFolder

    for name in "abc":
        write_scan(tmp_path / f"{name}.h5", replace(exam, projections=exam.projections.flip(0)))
    with pytest.raises(InputError, match=r"a\.h5: .*reversed"):
        ScanFolder(folder=tmp_path)


def test_views_out_of_order_are_refused_unless_the_user_insists(exam):
    rolled = replace(exam, projections=exam.projections.roll(4, 0))
    with pytest.raises(InputError, match=r"angles=.*align=false"):
        dbt.reconstruct(rolled, "fbp")
    assert any("does not explain" in text for text in dbt.reconstruct(rolled, "fbp", align=False).warnings)


def test_views_with_levels_of_their_own_are_not_refused(exam):
    gains = 1 + 0.2 * torch.cos(torch.arange(exam.geometry.views) * 2.0)
    uncalibrated = replace(exam, projections=exam.projections * gains[:, None, None])
    assert require_geometry(uncalibrated).geometry == exam.geometry


def test_a_shipped_model_that_diverges_is_refused_but_is_scored(exam, monkeypatch):
    monkeypatch.setattr(models.DIRDBTnet, "forward", lambda self, scan, projector: stripes(scan.geometry))
    with pytest.raises(InputError, match=r"does not explain the data.*model=mltr"):
        dbt.reconstruct(exam, "pretrained:dir_dbtnet")
    own = dbt.reconstruct(exam, models.load_model("pretrained:dir_dbtnet"), align=False)
    assert any("does not explain" in text for text in own.warnings)
    assert dbt.evaluate(["pretrained:dir_dbtnet"], [exam], align=False)["dir_dbtnet"]["residual"] > 0.5


def stripes(geometry):
    return (0.2 * (torch.arange(geometry.volume_shape[2]) % 2)).expand(geometry.volume_shape).clone()


def test_an_error_that_alternates_from_block_to_block_does_not_pass_for_noise():
    scan = simulate(random_breast(tiny.dbt(40), 0), tiny.dbt(40), photons=None)
    signs = 1 - 2 * (torch.arange(scan.projections.shape[-1]) // 2 % 2)

    class Ringing(Projector):
        def forward(self, volume):
            return super().forward(volume) + 0.5 * signs

    fit = fit_of(scan, scan.label, projector=Ringing(scan.geometry))
    assert fit.misfit > fit.limit()


@pytest.mark.parametrize("views", [15, 24])
def test_an_unrolled_network_stays_stable_on_a_ring_of_sources(views):
    turn = np.linspace(0, 2 * np.pi, views, endpoint=False)
    sources = np.column_stack([np.full(views, 650), 100 + 200 * np.sin(turn), 200 * np.cos(turn)])
    detector = [[vector] * views for vector in ((0, 20.4, 0), (0, 1.7, 0), (0, 0, 1.7))]
    geometry = dbt.Geometry.from_vectors(sources, *detector, (24, 80), (34, 24, 80), (1.7,) * 3, (48.9, 20.4, 0))
    scan = simulate(random_breast(geometry, 4, recipe="clinical", lesions=False), geometry)
    volume = dbt.reconstruct(scan, "pretrained:dir_dbtnet", native=True, align=False)
    assert volume.max() < 0.15 and fit_of(scan, volume).residual < 0.045
