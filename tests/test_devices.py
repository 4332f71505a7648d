"""What happens on machines with a GPU, as far as a CPU can stand in for one."""

import os
from pathlib import Path

import pytest
import torch

import dbt_lightning as api
from dbt_lightning import Projector, _devices, models
from dbt_lightning.io import write_scan
from dbt_lightning.models import Method
from dbt_lightning.models.classical.mltr import log_likelihood
from dbt_lightning.projector import cpu_flat, operators
from dbt_lightning.projector.plan import Plan
from tests import tiny

no_gpu = pytest.mark.skipif(torch.cuda.is_available() or torch.backends.mps.is_available(), reason="there is a GPU")


@pytest.fixture(scope="module")
def scan():
    return tiny.random_scan(tiny.dbt()).to(torch.float32)


class WithoutFloat64(torch.Tensor):
    """It says that it is not on the CPU, and whatever is computed from it may not be float64, until `.cpu()`."""

    is_cpu = False

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), named=None):
        result = super().__torch_function__(function, types, arguments, named)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            raise TypeError(f"{function.__name__} makes float64")
        return result


def test_the_likelihood_needs_no_float64_on_the_device(scan):
    projected = Projector(scan.geometry)(scan.label)
    with pytest.raises(TypeError):
        projected.as_subclass(WithoutFloat64).double()
    found = log_likelihood(scan, projected.as_subclass(WithoutFloat64))
    assert found == pytest.approx(log_likelihood(scan, projected), rel=1e-6)


def test_apples_gpu_gets_the_cpu_kernels():
    assert operators.kernel_name(Plan(tiny.dbt()), torch.device("mps"), torch.float32) == "cpu_fixed"
    assert "projector on the CPU" in _devices.described(torch.device("mps"))


def test_cached_blocks_count_as_free(monkeypatch, scan):
    method = Method("m", models.MLTR(), device="cuda")
    needed = method.needed_bytes(scan.geometry)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (0.1 * needed, 3 * needed))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 2 * needed)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0.2 * needed)
    assert method.plan(scan.geometry) == []
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 2 * needed)
    with pytest.raises(ValueError, match="budget"):
        method.plan(scan.geometry)


def test_what_does_not_fit_the_gpu_runs_on_the_cpu(monkeypatch, scan, caplog):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e3, 1e3))
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda _: 0)
    method = Method("m", models.MLTR(2), device="cuda")
    with pytest.raises(ValueError, match="device=cpu"):
        method.plan(scan.geometry)
    assert torch.equal(method(scan), Method("m", models.MLTR(2))(scan)) and "runs on the CPU" in caplog.text
    with pytest.raises(ValueError, match="memory_gb"):
        Method("m", models.MLTR(2), device="cuda", memory_bytes=1e3)(scan)


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("CUDA"), RuntimeError("MPS backend out of memory")])
def test_a_full_gpu_costs_one_scan_and_gives_no_traceback(dbt, monkeypatch, scan, error):
    failures, forward = [error] * 2, models.FBP.forward

    def failing(*arguments):
        if failures:
            raise failures.pop()
        return forward(*arguments)

    monkeypatch.setattr(models.FBP, "forward", failing)
    for name in "ab":
        write_scan(f"{name}.h5", scan)
    assert "GPU is out of memory" in dbt("reconstruct", "scan=a.h5", "model=fbp", ok=False).err
    assert (
        "1 of 2 scans failed" in dbt("reconstruct", "scan=[a.h5,b.h5]", "model=fbp", "out=v/{name}.npy", ok=False).err
    )
    assert [path.name for path in Path("v").glob("*.npy")] == ["b.npy"]


@no_gpu
@pytest.mark.skipif(os.name == "nt", reason="the stand-in for nvidia-smi is a shell script")
def test_commands_name_their_device_and_warn_of_an_idle_gpu(dbt, monkeypatch, tmp_path, scan):
    write_scan("a.h5", scan)
    program = tmp_path / "nvidia-smi"
    program.write_text("#!/bin/sh\necho 'GPU 0: NVIDIA A100'\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    evaluate = ("evaluate", "scan=a.h5", "models=[fbp]", "validation_cases=0")
    for words in (
        ("simulate", "geometry.binning=32"),
        ("reconstruct", "scan=a.h5", "model=fbp"),
        (*evaluate, "device=cpu"),
    ):
        outcome = dbt(*words)
        assert outcome.out.count("Device: cpu") == outcome.err.count("NVIDIA GPU that PyTorch") == 1
    assert "not available here. This machine has" in dbt(*evaluate, "device=cuda", "out=other", ok=False).err
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert _devices.unusable_gpu() is None


@pytest.mark.parametrize(
    ("capability", "fits"), [((6, 1), False), ((8, 9), True), ((9, 0), True), ((12, 0), False), ((7, 0), False)]
)
def test_a_gpu_that_pytorch_was_not_built_for_is_left_out(monkeypatch, capability, fits):
    monkeypatch.setattr(torch.version, "cuda", "12.6")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80", "sm_90a"])
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: capability)
    assert (_devices.best_device(), _devices.unusable_gpu() is None) == ("cuda" if fits else "cpu", fits)


@pytest.mark.parametrize(
    ("precision", "dtype", "name", "geometry"),
    [("64-true", torch.float64, "dir_dbtnet", "mammo890i"), ("bf16-true", torch.bfloat16, "dbtor", "dbtor_fan")],
)
def test_true_precisions_train_and_their_checkpoints_reconstruct(dbt, precision, dtype, name, geometry):
    words = (*tiny.QUICK, *tiny.small(name), f"geometry={geometry}", "loss=adversarial")
    assert "Device: cpu" in dbt("train", *words, f"trainer.precision={precision}", "out=run").out
    weights = torch.load("run/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert {value.dtype for value in weights.values()} == {dtype}
    assert api.Run("run").metrics[name]["psnr_db"] > 10


def test_the_check_passes_here_and_fails_on_a_wrong_kernel(dbt, monkeypatch):
    said = dbt("check", "size=8", "device=cpu").out
    assert all(word in said for word in (torch.__version__.split("+")[0], "cpu_fixed", "cpu_turning", "cpu_general"))
    backproject = cpu_flat.backproject

    def a_little_off(views, plan, out):
        backproject(views, plan, out)
        out *= 1.001

    monkeypatch.setattr(cpu_flat, "backproject", a_little_off)
    assert dbt("check", "size=8", "device=cpu", ok=False).err.count("differs from the reference") == 1
