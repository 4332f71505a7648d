"""A user's operator reaches every projection, and a model's other maps come back whole."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import dbt_lightning as api
from dbt_lightning import Projector, models
from dbt_lightning.errors import InputError
from dbt_lightning.geometry.bands import Bands
from dbt_lightning.models import Method, Reconstructor, banding
from dbt_lightning.models.names import built_in, built_in_class
from tests import tiny
from tests.training.test_own_losses import Doubled


def scan_with(flaw, geometry):
    scan = tiny.random_scan(geometry, noise=0).to(torch.float32)
    if flaw == "invalid":
        valid = torch.ones(geometry.projection_shape, dtype=torch.bool)
        valid[1], valid[3, :, 5] = False, False
        return replace(scan, valid=valid)
    if flaw == "truncation":
        return replace(scan, geometry=geometry.with_grid(geometry.grid.crop(2, 6, 16)), label=None)
    return scan


def run(model, scan, flaw, projector, monkeypatch):
    if flaw == "bands" and not model.needs_whole_breast:
        monkeypatch.setattr(Method, "plan", lambda self, geometry: banding.cut(Bands(geometry), 2))
    monkeypatch.setattr(model, "band_voxels", scan.geometry.grid.voxels // 2, raising=False)
    return Method("m", model, projector=projector, warns=False)(scan)


@pytest.mark.parametrize("flaw", ["none", "invalid", "truncation", "bands"])
@pytest.mark.parametrize("name", sorted(set(built_in()) - {"disc_net"}))
def test_every_method_projects_through_the_users_operator(name, flaw, monkeypatch):
    is_2d = name in ("dbtor", "lpd", "arc_net")
    if is_2d and flaw == "bands":
        pytest.skip("a single slice has no bands")
    kind, used = built_in_class(name), []
    model = kind(**tiny.SMALL.get(name, {"iterations": 3} if issubclass(kind, models.base.Iterative) else {}))
    scan = scan_with(flaw, tiny.fan() if is_2d else tiny.dbt(rows=8 if name.startswith("universal") else 30))
    project, forward = Projector._apply_operator, kind.forward

    def watched(self, *arguments, **named):
        with monkeypatch.context() as patch:
            patch.setattr(Projector, "_apply_operator", lambda a, *more: used.append(a) or project(a, *more))
            return forward(self, *arguments, **named)

    monkeypatch.setattr(kind, "forward", watched)
    doubled = run(model, scan, flaw, Doubled, monkeypatch)
    # A method that calls another one checks again, on a few blocks of pixels, whether the volume is truncated.
    assert Doubled in map(type, used) and sum(type(each) is Projector for each in used) <= 2
    if name in ("sart", "mltr"):
        torch.testing.assert_close(2 * doubled, run(model, scan, flaw, Projector, monkeypatch), atol=1e-5, rtol=1e-3)


def test_a_direct_call_keeps_the_operator_and_its_attributes():
    class Scaled(Projector):
        def __init__(self, geometry, gain):
            super().__init__(geometry)
            self.gain = gain

        def forward(self, volume):
            return self.gain * super().forward(volume)

        def adjoint(self, projections):
            return self.gain * super().adjoint(projections)

    scan, model = scan_with("invalid", tiny.dbt()), models.MLTR(3)
    torch.testing.assert_close(4 * model(scan, Scaled(scan.geometry, 4)), model(scan, Projector(scan.geometry)))


def test_the_norm_and_the_solver_agree_with_the_explicit_matrix():
    geometry = tiny.fan(4, 5)
    matrix, projector = tiny.matrix(geometry), Doubled(geometry)
    assert projector.norm() == pytest.approx(2 * float(torch.linalg.matrix_norm(matrix, 2)), rel=1e-4)
    data = torch.stack([tiny.random_scan(geometry, seed=seed).projections for seed in (0, 1)])
    weight = torch.rand(geometry.projection_shape, generator=torch.Generator().manual_seed(0)).double() + 0.5
    root = weight.flatten().sqrt()[:, None]
    wanted = torch.linalg.lstsq(2 * matrix * root, data.flatten(1).T * root).solution.T
    found = projector.least_squares(1e6 * data, 150, lambda rays: weight * rays, torch.full((4, 1, 5), 3.0))
    torch.testing.assert_close(found.flatten(1) / 1e6, wanted, atol=1e-5, rtol=1e-4)


class TwoMaps(Reconstructor):
    def __init__(self, name: str = "twice"):
        super().__init__()
        self.name = name

    def forward(self, scan, projector):
        volume = models.SART(1)(scan, projector)
        return {"volume": volume, self.name: 2 * volume}


@pytest.mark.parametrize("flaw", ["invalid", "truncation", "bands"])
def test_other_maps_are_restored_and_written_as_the_volume_is(flaw, tmp_path, monkeypatch):
    if flaw == "bands":
        monkeypatch.setattr(Method, "plan", lambda self, geometry: banding.cut(Bands(geometry), 2))
    result = api.reconstruct(scan_with(flaw, tiny.dbt(rows=30)), TwoMaps(), out=tmp_path / "v.npy", pictures=False)
    assert result.max() > 0 and list(result.maps) == ["twice"]
    np.testing.assert_allclose(np.load(tmp_path / "v_twice.npy"), 2 * result.numpy(), atol=1e-6)


def test_a_maps_name_cannot_lead_out_of_the_folder():
    with pytest.raises(InputError, match="letters"):
        api.reconstruct(scan_with("none", tiny.dbt()), TwoMaps("../x"))


def test_the_iterations_of_any_method_are_tuned():
    class Steps(Reconstructor):
        tunable = {"iterations": (1, 50)}  # noqa: RUF012

        def __init__(self, iterations: int = 1):
            super().__init__()
            self.iterations = iterations

        def forward(self, scan, projector):
            return projector.least_squares(scan.projections, self.iterations)

    from dbt_lightning.analysis.comparison.tuning import tuned

    assert tuned(Method("m", Steps()), [scan_with("none", tiny.dbt())]).model.iterations >= 9
