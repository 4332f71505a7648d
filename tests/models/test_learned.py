import pytest
import torch
from torch.nn import functional

from dbt_lightning import Projector, Scan, models
from dbt_lightning.errors import InputError
from dbt_lightning.models import execution, weights
from dbt_lightning.models.names import built_in_class
from dbt_lightning.models.papers.cnn_s import cnn_s, reach
from dbt_lightning.models.papers.slicewise import tissue_mask
from dbt_lightning.simulation import random_breast, simulate
from dbt_lightning.training.soap import SOAP
from tests import tiny


def count(model, only=""):
    return sum(p.numel() for m in model.modules() if only in type(m).__name__ for p in m.parameters(recurse=False))


def test_parameter_counts_are_the_papers():
    with torch.device("meta"):
        assert count(models.DBToR(), only="Conv") == 883_940
        assert count(models.LPD(), only="Conv") == 872_420
        assert count(models.MSRDN(slices=5)) == 9_237_126
        assert count(models.REDCNN(slices=5, layers=42)) == 9_243_941
        assert round(count(models.UNet()) / 1e6, 1) == 7.8


@pytest.mark.parametrize("form", ["paper", "default"])
def test_dir_dbtnet_follows_table_one(form):
    geometry = tiny.dbt(thickness=12, rows=3, cols=6, views=3)
    scan, matrix = tiny.random_scan(geometry, thickness=10), tiny.matrix(geometry)
    settings = {"cnn_input": "z", "data_step": "plain"} if form == "paper" else {}
    model = tiny.shaken(models.DIRDBTnet(iterations=3, x_steps=2, z_steps=2, filters=4, **settings)).double()
    b, mask = scan.projections.flatten() / 0.05, scan.thickness_mask().expand(geometry.volume_shape).flatten()
    if form == "paper":
        normal = matrix.T @ matrix
        assert torch.linalg.matrix_norm(matrix, 2) ** 2 <= normal.sum(1).max()
        back = matrix.T / normal.sum(1).max()
    else:
        mean = matrix.T / matrix.sum(0).clamp(min=0.2 * matrix.sum(0).max())[:, None]
        support = mask * (-3 * mean @ (-b.clamp(min=0)).exp()).exp()
        lengths = matrix @ support
        back = support[:, None] * mean * (lengths > 0) / lengths.clamp(min=0.15 * lengths.max())
        rays = torch.eye(len(b), dtype=torch.float64).view(-1, *geometry.projection_shape)
        filtered = support[:, None] * mean @ weights.sharpened(rays, geometry).flatten(1).T
        height = (2 * (2 * torch.tensor([2, 6, 9.0]).double() / 10 - 1) ** 2).repeat_interleave(len(mask) // 3)
    x = z = multiplier = torch.zeros_like(mask)
    for s in model.stages:
        for k in range(2):
            blend = s.mu1[k] * x + s.mu2[k] * (z - multiplier)
            if form == "paper":
                x = blend - s.tau[k] * back @ (matrix @ x - b)
            else:
                x = blend - (s.tau[k] * back + s.kappa[k] * filtered) @ (matrix @ blend - b)
        for k in range(2):
            seen = z if form == "paper" or k else x + multiplier
            channels = torch.stack([seen] if form == "paper" else [seen, mask, support, height]).view(
                1, -1, *geometry.volume_shape
            )
            z = s.mu3[k] * z + s.mu4[k] * (x + multiplier) - s.gamma[k] * (seen + 0.1 * s.cnn(channels).flatten())
        multiplier = multiplier + s.eta * (x - z)
    torch.testing.assert_close(model(scan, Projector(geometry)).flatten(), 0.05 * z)


@pytest.mark.parametrize("kind", [models.DBToR, models.LPD, models.DBToRX])
def test_primal_dual_networks_follow_algorithm_one(kind):
    geometry = tiny.dbt(thickness=12, rows=3, cols=6, views=3) if kind is models.DBToRX else tiny.fan(3, 6)
    scan, matrix = tiny.random_scan(geometry, thickness=10), tiny.matrix(geometry)
    model = tiny.shaken(kind(iterations=3, filters=4, data_shortcut=False)).double()
    forward, back = matrix / 50, matrix.T / matrix.sum(0).clamp(min=0.2 * matrix.sum(0).max())[:, None]
    g, m = scan.projections.flatten() / 2.5, scan.thickness_mask().expand(geometry.volume_shape).flatten()

    def block(network, channels, shape):
        channels = channels[:-1] if kind is models.LPD else channels
        images = torch.stack(channels).view(1, -1, *shape)
        return network(images if kind is models.DBToRX else images.squeeze(3)).flatten(2)[0]

    f, h = torch.zeros(5, len(m)).double(), torch.zeros(5, len(g)).double()
    for dual, primal in zip(model.dual, model.primal, strict=True):
        h = h + block(dual, [*h, forward @ f[1], g, forward @ m], geometry.projection_shape)
        f = f + block(primal, [*f, back @ h[0], m], geometry.volume_shape)
    torch.testing.assert_close(model(scan, Projector(geometry)).flatten(), 0.05 * f[0])


def small_case(name):
    geometry = (
        tiny.fan()
        if name in ("dbtor", "lpd", "arc_net")
        else tiny.orbit()
        if name in ("red_cnn", "ms_rdn")
        else tiny.dbt(rows=9, cols=23)
    )
    torch.manual_seed(0)
    model = built_in_class(name)(**tiny.SMALL[name], bf16=False)
    return (
        model,
        simulate(random_breast(geometry, 1), geometry, photons=100 if geometry.is_ct else 2000),
        Projector(geometry),
    )


@pytest.mark.parametrize("name", tiny.SMALL)
def test_every_family_overfits_one_small_case_of_odd_size(name):
    model, scan, projector = small_case(name)
    start, target = None, scan.label
    if hasattr(model, "prepare"):
        start = model.prepare(scan, projector)
        target = target * (start != 0) if scan.geometry.is_ct else target
    if name == "dngan":
        model.note_noise([start])
    optimizer, errors = SOAP(model.parameters(), 3e-3 if name == "red_cnn" else 1e-2, (0.9, 0.99), 0), []
    for _ in range(120):
        error = functional.mse_loss(model(scan, projector) if start is None else model.refine(start), target) / 0.05**2
        optimizer.zero_grad()
        error.backward()
        optimizer.step()
        errors.append(error.item())
    assert min(errors) < 0.4 * errors[0]


@pytest.mark.parametrize("name", tiny.SMALL)
def test_a_batch_gives_what_its_items_give(name):
    model, one, projector = small_case(name)
    model = tiny.shaken(model).eval()
    batch = Scan(
        torch.stack([one.projections, 0.8 * one.projections]), one.geometry, 2000.0, torch.tensor([20.0, 200.0])
    )
    with torch.no_grad():
        torch.testing.assert_close(
            model(batch, projector), torch.stack([model(item, projector) for item in batch.unbind()])
        )


@pytest.mark.parametrize("name", ["dir_dbtnet", "dbtor", "lpd", "dbtor_x"])
def test_recomputing_by_iteration_and_tile_leaves_gradients_unchanged(name, monkeypatch):
    geometry = tiny.fan(20, 41) if name in ("dbtor", "lpd") else tiny.dbt(rows=5, cols=40)
    scan, model = (
        tiny.random_scan(geometry, thickness=20),
        tiny.shaken(built_in_class(name)(**tiny.SMALL[name])).double(),
    )

    def gradients():
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.numel()) or x, lambda x: x):
            loss = (model(scan, Projector(geometry)) - scan.label).square().sum()
        return torch.autograd.grad(loss, [p for p in model.parameters() if p.requires_grad]), sum(kept)

    plain, kept_plain = gradients()
    model.recompute = True
    monkeypatch.setattr(execution, "TILE_VALUES", 1)
    recomputed, kept = gradients()
    torch.testing.assert_close(recomputed, plain)
    assert kept < kept_plain / 4


@pytest.mark.parametrize("name", [name for name in tiny.SMALL if name != "arc_net"])
def test_tiled_networks_equal_untiled_ones(name, monkeypatch):
    geometry = tiny.fan(30, 131, 1) if name in ("dbtor", "lpd") else tiny.dbt(rows=3, cols=131, pixel=1)
    scan, model = tiny.random_scan(geometry, 20), tiny.shaken(built_in_class(name)(**tiny.SMALL[name])).double().eval()
    calls = []
    next(m for m in model.modules() if "Conv" in type(m).__name__).register_forward_hook(lambda *_: calls.append(1))
    with torch.no_grad():
        whole, untiled_calls = model(scan, Projector(geometry)), len(calls)
        monkeypatch.setattr(execution, "TILE_VALUES", 1)
        torch.testing.assert_close(model(scan, Projector(geometry)), whole)
    assert len(calls) > 2 * untiled_calls


@pytest.mark.parametrize("slices", [1, 2, 5, 9])
def test_the_sliding_window_averages_each_slice_over_its_contexts(slices):
    model = tiny.shaken(models.REDCNN(slices, layers=2, filters=4)).double()
    volume = torch.rand(6, 4, 7, dtype=torch.float64)
    expected = torch.zeros_like(volume)
    for y in range(4):
        for place in range(slices):
            window = volume[:, (torch.arange(slices) + y - place).clamp(0, 3)].movedim(1, 0)
            expected[:, y] += model.on_patches(window[None])[0, place] / slices
    torch.testing.assert_close(model.refine(volume), expected)


@pytest.mark.parametrize("name", ["red_cnn", "ms_rdn"])
def test_single_slice_weights_give_the_same_on_equal_slices(name):
    single, several = (built_in_class(name)(**tiny.SMALL[name] | {"slices": n}).double() for n in (1, 5))
    several.load_state_dict(several.widened(tiny.shaken(single).state_dict()))
    patch = torch.rand(1, 1, 9, 11, dtype=torch.float64)
    torch.testing.assert_close(
        several.on_patches(patch.expand(1, 5, 9, 11)), single.on_patches(patch).expand(1, 5, 9, 11)
    )


def test_the_tissue_mask_is_the_breast_dilated_by_two():
    geometry = tiny.orbit(across=64, ny=2, voxel=2)
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(64) - 31.5] * 2, indexing="ij"))[:, None].expand(64, 2, 64)
    torch.manual_seed(0)
    volume = 0.027 * ((radius < 18) | (radius > 34)) + 0.001 * torch.randn(
        64, 2, 64
    )  # with junk outside the field of view
    mask = tissue_mask(volume, geometry)
    assert mask[radius < 19].all()
    assert not mask[radius > 20].any()


def test_a_two_dimensional_network_refuses_a_volume():
    with pytest.raises(InputError, match="dbtor_x"):
        models.DBToR(iterations=1).check(tiny.dbt())


def test_the_slope_is_prelus():
    from dbt_lightning.models.papers.dbtor import PReLU

    x = torch.randn(50)
    torch.testing.assert_close(PReLU()(x), torch.nn.PReLU()(x))


def test_the_last_layer_of_cnn_s_is_a_plain_convolution():
    layer, x = tiny.shaken(models.DIRDBTnet(1, filters=3)).stages[0].cnn[-1], torch.randn(2, 3, 4, 5, 6)
    torch.testing.assert_close(layer(x), functional.conv3d(x, layer.weight, layer.bias, padding=1))


@pytest.mark.parametrize("shape", [(1, 3, 4, 5, 9), (1, 3, 4, 9, 5), (2, 3, 4, 5, 9)])
def test_a_thin_band_is_convolved_as_any_other_volume(shape):
    layer, x = execution.Conv3d(3, 2, 3), torch.randn(shape)
    torch.testing.assert_close(layer(x), functional.conv3d(x, layer.weight, layer.bias, padding=1))


@pytest.mark.parametrize("depth", [1, 3])
def test_the_context_is_the_same_for_a_band_alone_and_in_a_batch(depth):
    network, x = tiny.shaken(cnn_s(2, 3, 2, depth, 4)).double(), torch.randn(2, 2, 5, 7, 22).double()
    torch.testing.assert_close(network(x[:1]), network(x)[:1])


@pytest.mark.parametrize("layers", [1, 2, 4])
def test_the_context_sees_far_across_the_breast_but_not_past_its_stated_reach(layers):
    network, x = tiny.shaken(cnn_s(1, 6, layers, 3, 4)).double(), torch.randn(1, 1, 3, 4, 200).double()
    for column in range(100, 104):
        (slopes,) = torch.autograd.grad(network(x.requires_grad_())[..., column].sum(), x)
        seen = slopes.abs().sum((0, 1, 2, 3)).nonzero()
        assert 50 < (seen - column).abs().max() <= reach(layers, 4)


def test_a_network_with_a_context_is_the_same_in_tiles(monkeypatch):
    geometry = tiny.fan(5, 701, 0.2)
    scan = tiny.random_scan(geometry)
    model = tiny.shaken(models.DIRDBTnet(1, 1, filters=3, context_filters=4)).double().eval()
    calls = []
    model.stages[0].cnn.register_forward_hook(lambda *_: calls.append(1))
    with torch.no_grad():
        whole = model(scan, Projector(geometry))
        monkeypatch.setattr(execution, "TILE_VALUES", 1)
        torch.testing.assert_close(model(scan, Projector(geometry)), whole)
    assert len(calls) > 3


def test_arc_net_turns_its_result_with_the_arc():
    geometry = tiny.fan(21, 21)
    scan, model = tiny.random_scan(geometry), tiny.shaken(models.ArcNet(2, filters=4)).double()
    turned = geometry.turned(90)
    same_data = model(Scan(scan.projections, turned), Projector(turned))
    torch.testing.assert_close(same_data, model(scan, Projector(geometry)).rot90(1, (0, 2)))
    torch.testing.assert_close(Projector(turned)(scan.label.rot90(1, (0, 2))), Projector(geometry)(scan.label))
    torch.testing.assert_close(
        torch.from_numpy(turned.angles_deg - geometry.angles_deg), torch.full((9,), 90.0).double()
    )


@pytest.mark.parametrize("width", [48, 51])
def test_a_band_alone_is_run_in_halves_and_gives_what_it_gives_in_a_batch(width):
    model, x = tiny.shaken(models.DIRDBTnet(1, filters=3, bf16=False)), torch.randn(2, 4, 3, 5, width)
    network, shapes = model.stages[0].cnn, []
    network.register_forward_pre_hook(lambda _, given: shapes.append(given[0].shape))
    alone, both = (model.run(network, [each], halo=model.halo, width=3, recompute=False) for each in (x[:1], x))
    assert shapes[0][0] == 2 and shapes[0][-1] < width
    torch.testing.assert_close(alone, both[:1])


def test_normalising_takes_the_first_batches_moments_once():
    model = tiny.shaken(models.REDCNN(**tiny.SMALL["red_cnn"], normalise=True, bf16=False))
    patches = 0.02 + 0.01 * torch.randn(4, 3, 16, 16)
    model.before_training(patches.split(2))
    model.before_training([patches * 2])
    scaled = (patches - patches.mean()) / patches.std()
    assert torch.allclose(model.on_patches(patches), patches + model.network(scaled) * patches.std(), atol=1e-6)


@pytest.mark.parametrize("slices", [1, 2, 3])
def test_a_convolution_of_few_slices_has_the_same_gradient_in_bf16(slices):
    x = torch.randn(2, 4, slices, 11, 24).contiguous(memory_format=torch.channels_last_3d)
    weight = torch.randn(8, 4, 3, 3, 3, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        ours = execution.convolve_3d(x, weight)
    found, true = (
        torch.autograd.grad(y.float().square().sum(), weight)[0]
        for y in (ours, functional.conv3d(x, weight, padding=1))
    )
    assert (found - true).norm() < 0.02 * true.norm()
