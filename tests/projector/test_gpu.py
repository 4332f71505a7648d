"""The Triton kernels: in Triton's interpreter and its compiler everywhere, and on a GPU where there is one."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from dbt_lightning import Geometry, Projector
from dbt_lightning.geometry import Scanner
from dbt_lightning.projector import operators
from dbt_lightning.projector.plan import Plan
from tests.geometries import KINDS, random_geometry, relative_error

needs_triton = pytest.mark.skipif(find_spec("triton") is None, reason="Triton is not installed")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
SERVED = [kind for kind in KINDS if "general" not in kind]


def small(kind, seed):
    """Two views and few pixels, since the interpreter takes milliseconds for each tap."""
    geometry = random_geometry(kind, seed, voxels=3).select_views([0, 1])
    return replace(geometry, detector_shape=tuple(min(n, 14) for n in geometry.detector_shape))


def beside_the_source():
    """Part of the volume lies behind the source, and part level with it."""
    return Geometry.from_vectors([[0.3, 0, -5]], [[20, 0, 9]], [[0, 3, 0]], [[0, 0, 3]], (3, 10), (4, 2, 3), (2, 2, 2))


def many_tiles(turn):
    shape = (1, 35, 18) if turn else (1, 18, 70)
    sizes = {"detector_shape": shape[1:], "pixel_mm": (1, 1), "volume_shape": shape, "voxel_mm": (5, 0.9, 0.9)}
    return Scanner(angles_deg=[10], detector_turn=turn, gap_mm=3, **sizes).build()


def far_along_y():
    """Few voxels, thousands of rows from the first, where float32 positions would be off by a thousandth."""
    sizes = {"detector_shape": (3000, 1), "pixel_mm": (0.1, 1), "volume_shape": (1, 40, 2), "voxel_mm": (5, 0.1, 1)}
    return Scanner(angles_deg=[1], detector_turn=1, volume_center_mm=(5, 290, 0), **sizes).build()


SEEDS_AND_BATCHES = [(3, 1), (2, 2), (3, 1), (4, 2), (0, 2), (2, 1)]
CASES = {
    **{kind: (small(kind, seed), batch) for kind, (seed, batch) in zip(SERVED, SEEDS_AND_BATCHES, strict=True)},
    "beside the source": (beside_the_source(), 1),
    "far along y": (far_along_y(), 1),
    "fixed, many tiles": (many_tiles(0), 1),
    "turning, many tiles": (many_tiles(1), 1),
    "flat, a batch of many tiles": (small("flat", 1).select_views([1]), 35),
}


def interpret(values, geometry, transposed):
    from dbt_lightning.projector import gpu

    return (gpu.backproject if transposed else gpu.project)(torch.from_numpy(values), Plan(geometry)).numpy()


@pytest.fixture(scope="module")
def interpreter():
    """A process of its own, because Triton chooses between compiling and interpreting as it is imported."""
    with pytest.MonkeyPatch.context() as patch, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        patch.setenv("TRITON_INTERPRET", "1")
        pool.submit(int).result()
        patch.undo()
        yield lambda values, *others: torch.from_numpy(pool.submit(interpret, values.numpy(), *others).result())


@needs_triton
@pytest.mark.parametrize("case", CASES)
def test_interpreted_kernels_match_the_cpu(interpreter, case):
    geometry, batch = CASES[case]
    torch.manual_seed(0)
    x, y = torch.randn(batch, *geometry.volume_shape), torch.randn(batch, *geometry.projection_shape)
    assert relative_error(interpreter(x, geometry, False), Projector(geometry)(x)) < 1e-5
    assert relative_error(interpreter(y, geometry, True), Projector(geometry).adjoint(y)) < 1e-5


def compile_for(capability, kernel, arguments):
    """Compile as a launch with these arguments would, which makes a constant of every integer that equals 1."""
    import triton
    from triton.backends.compiler import GPUTarget

    signature, constants = {}, {}
    for parameter, value in zip(kernel.params, arguments, strict=True):
        if parameter.is_constexpr or (isinstance(value, int) and value == 1):
            signature[parameter.name], constants[parameter.name] = "constexpr", value
        elif isinstance(value, torch.Tensor):
            signature[parameter.name] = f"*{'fp' if value.is_floating_point() else 'i'}{8 * value.element_size()}"
        else:
            signature[parameter.name] = "fp32" if isinstance(value, float) else "i32"
    return triton.compile(
        triton.compiler.ASTSource(kernel, signature, constants), target=GPUTarget("cuda", capability, 32)
    )


@needs_triton
@pytest.mark.parametrize("kind", ["fixed", "turning", "flat_parallel"])
@pytest.mark.parametrize("capability", [75, 89])
def test_kernels_compile_without_float64(capability, kind, monkeypatch, tmp_path):
    from dbt_lightning.projector import gpu

    compiled = []
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(
        gpu, "_launch", lambda kernel, _, *values: compiled.append(compile_for(capability, kernel, values))
    )
    geometry = random_geometry(kind, 1).select_views([0] if "flat" in kind else [0, 1])
    gpu.backproject(gpu.project(torch.zeros(1, *geometry.volume_shape), Plan(geometry)), Plan(geometry))
    assert len(compiled) == 2
    for kernel in compiled:
        assert f".target sm_{capability}" in kernel.asm["ptx"]
        assert ".f64" not in kernel.asm["ptx"]
        assert kernel.asm["cubin"].startswith(b"\x7fELF")


@pytest.fixture
def kernel_for_cuda():
    operators._triton_serves.cache_clear()
    yield lambda kind, dtype=torch.float32: operators.kernel_name(Plan(small(kind, 1)), torch.device("cuda:0"), dtype)
    operators._triton_serves.cache_clear()


@needs_triton
def test_cuda_tensors_get_triton_where_it_has_a_kernel(kernel_for_cuda, monkeypatch):
    monkeypatch.setattr("dbt_lightning.projector.gpu.check", lambda device: None)
    assert {kernel_for_cuda(kind) for kind in SERVED} == {"gpu"}
    assert kernel_for_cuda("general") == kernel_for_cuda("fixed", torch.float64) == "reference"


@needs_triton
def test_an_old_gpu_takes_the_reference_with_one_warning(kernel_for_cuda, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (6, 1))
    assert kernel_for_cuda("fixed") == kernel_for_cuda("turning") == "reference"
    assert caplog.text.count("compute capability is 6.1") == 1


def test_without_triton_cuda_takes_the_reference_with_a_warning(kernel_for_cuda, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "dbt_lightning.projector.gpu", None)
    assert kernel_for_cuda("fixed") == "reference"
    assert "slower PyTorch path" in caplog.text


@needs_cuda
@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind in KINDS for seed in range(5)])
def test_a_gpu_matches_the_cpu(kind, seed):
    geometry = random_geometry(kind, seed, voxels=40)
    torch.manual_seed(seed)
    x, y = torch.randn(3, *geometry.volume_shape), torch.randn(3, *geometry.projection_shape)
    projector = Projector(geometry)
    assert relative_error(projector(x.cuda()).cpu(), projector(x)) < 1e-5
    assert relative_error(projector.adjoint(y.cuda()).cpu(), projector.adjoint(y)) < 1e-5


@needs_cuda
@needs_triton
@pytest.mark.parametrize("kind", ["fixed", "turning", "flat"])
def test_the_operator_passes_opcheck_on_a_gpu(kind):
    geometry = random_geometry(kind, 1)
    x = torch.rand(2, *geometry.volume_shape, device="cuda", requires_grad=True)
    assert operators.kernel_name(Plan(geometry), x.device, x.dtype) == "gpu"
    torch.library.opcheck(operators.project, (x, operators.pack(geometry), geometry.projection_shape, False, False))


@needs_cuda
@pytest.mark.parametrize("turn", [0, 1])
def test_a_gpu_reaches_voxels_beyond_32_bit_offsets(turn):
    if torch.cuda.mem_get_info()[0] < 24e9:
        pytest.skip("this needs 24 GB on the GPU")
    scanner = Scanner(views=2, detector_turn=turn, gap_mm=30, detector_shape=(128, 128), pixel_mm=(1, 1))
    projector = Projector(scanner.build(64))
    x = torch.zeros(2**31 // np.prod(projector.geometry.volume_shape) + 1, 64, 128, 128, device="cuda")
    x[-1] = 1
    y = projector(x)
    torch.testing.assert_close(y[-1], projector(x[-1]))
    del x
    torch.testing.assert_close(projector.adjoint(y)[-1], projector.adjoint(y[-1]))
