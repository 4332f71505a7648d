"""The projector as a PyTorch module: derivatives, transforms, precisions and odd input."""

import copy
import io
import os
import pickle

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

from dbt_lightning import Projector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Scanner
from dbt_lightning.projector import operators
from tests.geometries import random_geometry, relative_error

every_kernel = pytest.mark.parametrize("kind", ["fixed", "turning", "flat", "general"])


@pytest.fixture
def kind():
    return "fixed"


@pytest.fixture
def projector(kind):
    torch.manual_seed(0)
    return Projector(random_geometry(kind, 1, voxels=6))


@pytest.fixture
def x(projector):
    return torch.rand(2, *projector.geometry.volume_shape)


@pytest.fixture
def y(projector):
    return torch.rand(2, *projector.geometry.projection_shape)


@pytest.mark.parametrize("transposed", [False, True])
def test_the_operator_passes_opcheck(projector, x, y, transposed):
    values, other = (y, x) if transposed else (x, y)
    arguments = (values.requires_grad_(), operators.pack(projector.geometry), other.shape[1:], transposed, False)
    assert set(torch.library.opcheck(operators.project, arguments).values()) == {"SUCCESS"}


def test_it_compiles_into_one_graph_for_any_batch_and_geometry(projector, x):
    """DBT_TEST_BACKEND=inductor also generates code, which takes several times as long."""

    def normal(operator, volume):
        return operator.adjoint(operator(volume))

    compiled = torch.compile(normal, fullgraph=True, backend=os.environ.get("DBT_TEST_BACKEND", "aot_eager"))
    other = Projector(projector.geometry.select_views([4, 3, 3, 1, 0]))  # the same shapes, and another answer
    for operator, volume in ((projector, x), (other, x), (projector, x.repeat(2, 1, 1, 1))):
        volume = volume.clone().requires_grad_()
        result = compiled(operator, volume)
        torch.testing.assert_close(result, normal(operator, volume))
        torch.testing.assert_close(torch.autograd.grad(result, volume, volume)[0], result)  # it is symmetric


def test_function_transforms_stay_right_inside_compiled_code(projector, x):
    def derivatives(volume):
        return torch.func.jvp(projector, (volume,), (volume,))[1], torch.func.grad(lambda v: projector(v).sum())(volume)

    torch.testing.assert_close(torch.compile(derivatives, backend="aot_eager")(x), derivatives(x))


def test_it_can_be_exported(projector, x):
    torch.testing.assert_close(torch.export.export(projector, (x,)).module()(2 * x), projector(2 * x))


@pytest.mark.parametrize("turn", [0, 1])
def test_first_and_second_derivatives_match_finite_differences(turn):
    projector = Projector(Scanner(views=2, detector_turn=turn, detector_shape=(2, 3), pixel_mm=(1, 1)).build(2))
    shapes = projector.geometry.volume_shape, projector.geometry.projection_shape
    for function, shape in zip((projector, projector.adjoint), shapes, strict=True):
        values = torch.rand(shape, dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, values, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda v, f=function: f(v) ** 2, values, fast_mode=True)


@every_kernel
def test_each_direction_is_the_others_gradient(projector, x, y):
    assert torch.equal(torch.autograd.grad(projector(x.requires_grad_()), x, y)[0], projector.adjoint(y))
    assert torch.equal(torch.autograd.grad(projector.adjoint(y.requires_grad_()), y, x)[0], projector(x))


def test_function_transforms_work_alone_and_nested(projector, x, y):
    def misfit(volume, data):
        return (projector(volume) - data).square().sum() / 2

    gradient = projector.adjoint(projector(x) - y)
    torch.testing.assert_close(torch.vmap(projector, in_dims=2)(x.movedim(0, 2)), projector(x))
    torch.testing.assert_close(torch.func.grad(misfit)(x, y), gradient)
    torch.testing.assert_close(torch.vmap(torch.func.grad(misfit))(x, y), gradient)
    torch.testing.assert_close(torch.func.jvp(projector, (x[0],), (x[1],))[1], projector(x[1]))
    curvature = torch.func.jvp(lambda volume: torch.func.grad(misfit)(volume, y[0]), (x[0],), (x[1],))[1]
    torch.testing.assert_close(curvature, projector.adjoint(projector(x[1])))
    matrix = torch.func.jacfwd(projector)(x[0])
    torch.testing.assert_close(torch.tensordot(matrix, x[1], 3), projector(x[1]))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_leaves_gradients_alone(projector, x, reentrant):
    def block(volume):
        return projector.adjoint(projector(volume).square())

    checkpoint(block, x.requires_grad_(), use_reentrant=reentrant).sum().backward()
    torch.testing.assert_close(x.grad, torch.autograd.grad(block(x).sum(), x)[0])


def test_a_projector_made_in_inference_mode_still_trains(projector, x, y):
    with torch.inference_mode():
        made_here = Projector(projector.geometry.select_views([0, 1]))
        torch.testing.assert_close(made_here(x.clone()), projector(x)[:, :2])
    gradient = torch.autograd.grad(made_here(x.requires_grad_()), x, y[:, :2])[0]
    torch.testing.assert_close(gradient, made_here.adjoint(y[:, :2]))


@pytest.mark.parametrize("reference", [False, True])
def test_under_autocast_the_result_stays_float32(projector, x, reference):
    projector.reference = reference
    layer = torch.nn.Conv3d(1, 1, 1)
    with torch.autocast("cpu", torch.bfloat16):
        features = layer(x[:, None])
        result = projector(features)
    assert features.dtype == torch.bfloat16
    assert torch.equal(result, projector(features.float()))
    result.sum().backward()
    assert layer.bias.grad.item() == pytest.approx(projector(torch.ones_like(x)).sum().item(), rel=0.02)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float16, 1e-3), (torch.bfloat16, 8e-3), (torch.float64, 1e-6)])
def test_casting_the_module_does_not_round_its_geometry(projector, x, dtype, error):
    expected = projector(x)
    projector.to(dtype).to("meta")
    assert torch.equal(projector(x), expected)
    assert projector(x.to(dtype)).dtype == dtype
    assert relative_error(projector(x.to(dtype)), expected) < error
    assert not projector.state_dict()


def test_it_follows_its_input_to_another_device(projector, x, y):
    result = projector(x.to("meta"))
    assert (result.device.type, result.shape) == ("meta", y.shape)


def test_copies_project_alike(projector, x):
    expected, file = projector(x), io.BytesIO()
    torch.save(projector, file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for twin in (copy.deepcopy(projector), pickle.loads(pickle.dumps(projector)), saved):
        assert twin.geometry == projector.geometry
        assert torch.equal(twin(x), expected)


def test_loading_onto_a_device_leaves_the_geometry_on_the_cpu(projector, x):
    file = io.BytesIO()
    torch.save(projector, file)
    moved = torch.load(io.BytesIO(file.getvalue()), map_location="meta", weights_only=False)
    assert torch.equal(moved(x), projector(x))


@every_kernel
def test_an_empty_batch_gives_an_empty_result_and_gradient(projector, x, y):
    empty = x[:0, None].requires_grad_()
    assert projector(empty).shape == (0, 1, *y.shape[1:])
    assert projector.adjoint(y[:0]).shape == x[:0].shape
    assert torch.autograd.grad(projector(empty).sum(), empty)[0].shape == empty.shape


@every_kernel
def test_strides_and_leading_dimensions_do_not_matter(projector, x, y):
    for function, values in ((projector, x), (projector.adjoint, y)):
        expected, before = function(values), values.clone()
        assert torch.equal(function(values.transpose(1, 3).contiguous().transpose(1, 3)), expected)
        assert torch.equal(function(values.repeat_interleave(2, -1)[..., ::2]), expected)
        torch.testing.assert_close(function(values.expand(3, *values.shape)), expected.expand(3, *expected.shape))
        torch.testing.assert_close(function(values[1]), expected[1])
        assert torch.equal(values, before)


def test_a_result_can_be_changed_in_place(projector, x, y):
    result = projector(x.requires_grad_()).mul_(2)
    torch.testing.assert_close(torch.autograd.grad(result, x, y)[0], 2 * projector.adjoint(y))


def test_wrong_input_is_refused_by_name(projector, x):
    with pytest.raises(InputError, match=r"projections of shape \(\.\.\., view, row, col\)"):
        projector.adjoint(x)
    with pytest.raises(InputError, match=r"floating-point tensor, not torch\.int64"):
        projector(x.long())
    with pytest.raises(InputError, match="not ndarray"):
        projector(np.zeros(x.shape))
    with pytest.raises(InputError, match="needs a Geometry"):
        Projector("mammo890i")
