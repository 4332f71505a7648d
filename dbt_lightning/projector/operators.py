"""The `torch.library` operator behind `Projector`, and the choice of a kernel for each call."""

import logging
import sys
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.projector import reference
from dbt_lightning.projector.buffers import ask_for_huge_pages
from dbt_lightning.projector.plan import Plan

_log = logging.getLogger(__name__)
T = TypeVar("T")

_NAME = "dbt_lightning::project"


def pack(geometry: Geometry) -> Tensor:
    """A geometry as one float64 CPU tensor, since operators take no objects."""
    grid = geometry.grid
    head = [geometry.parallel, *geometry.detector_shape, *grid.shape, *grid.voxel_mm, *grid.center_mm]
    with torch.inference_mode(False):
        return torch.from_numpy(np.concatenate([head, geometry.vectors.ravel()]))


@lru_cache(maxsize=64)
def _plan(packed: bytes) -> Plan:
    values = np.frombuffer(packed)
    grid = Grid(*values[3:12].reshape(3, 3))
    return Plan(Geometry(values[12:].reshape(-1, 4, 3), (int(values[1]), int(values[2])), grid, bool(values[0])))


@cache
def _triton_serves(device: torch.device) -> bool:
    try:
        import_module(f"{__package__}.gpu").check(device)
    except Exception as error:  # Triton is absent, or lacks a C compiler, or does not know this GPU or driver
        _log.warning(
            "The projector's Triton kernels cannot run on %s (%s: %s). It takes the much slower PyTorch path instead.",
            device, type(error).__name__, error,
        )  # fmt: skip
        return False
    return True


def kernel_name(plan: Plan, device: torch.device, dtype: torch.dtype) -> str:
    """The module of this package that serves such a tensor."""
    if dtype == torch.float64:
        return "reference"
    if device.type != "cuda":  # for Apple's GPUs too: the reference is thousands of small steps, and a copy is one
        return "cpu_flat" if plan.flat else f"cpu_{plan.kind}"
    return "gpu" if plan.kind != "general" and _triton_serves(device) else "reference"


def _run(values: Tensor, packed: Tensor, shape: Sequence[int], transposed: bool, plain: bool) -> Tensor:
    plan = _plan(packed.numpy().tobytes())
    out_shape = (*values.shape[:-3], *shape)
    if values.numel() == 0:
        return values.new_zeros(out_shape)
    precise = values.detach().resolve_neg().to(torch.promote_types(values.dtype, torch.float32))
    batch = precise.reshape(-1, *values.shape[-3:]).contiguous()
    name = "reference" if plain else kernel_name(plan, values.device, values.dtype)
    module = reference if name == "reference" else import_module(f"{__package__}.{name}")
    function = module.backproject if transposed else module.project
    if name.startswith("cpu"):
        batch = batch.cpu()
        out = batch.new_empty(out_shape)
        ask_for_huge_pages(out.numpy())
        function(batch.numpy(), plan, out.numpy().reshape(-1, *shape))
    else:
        with torch.autocast(values.device.type, enabled=False):
            out = function(batch, plan).reshape(out_shape).detach()
    return out.to(values.device, values.dtype)


def untraced(function: Callable[..., T]) -> Callable[..., T]:
    """`torch.compiler.disable`, but only once the compiler is loaded, since loading it takes seconds."""
    hidden = torch._disable_dynamo(function)
    return lambda *arguments: (hidden if "torch._dynamo" in sys.modules else function)(*arguments)


def _shape_only(values: Tensor, packed: Tensor, shape: Sequence[int], transposed: bool, plain: bool) -> Tensor:
    return values.new_empty((*values.shape[:-3], *shape))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    values, ctx.packed, _, ctx.transposed, ctx.plain = inputs
    ctx.shape = list(values.shape[-3:])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return project(gradient, ctx.packed, ctx.shape, not ctx.transposed, ctx.plain), None, None, None, None


def _batched(_: object, dims: tuple[int, ...], values: Tensor, *others: object) -> tuple[Tensor, int]:
    return project(values.movedim(dims[0], 0), *others), 0


torch.library.define(_NAME, "(Tensor values, Tensor geometry, SymInt[] shape, bool transposed, bool plain) -> Tensor")
torch.library.impl(_NAME, "default", untraced(_run))  # after a graph break, the compiler would trace the kernels
torch.library.register_fake(_NAME, _shape_only)
torch.library.register_autograd(_NAME, _backward, setup_context=_remember)
torch.library.register_vmap(_NAME, _batched)
project = torch.ops.dbt_lightning.project.default


class _Linear(torch.autograd.Function):
    """Adds forward-mode derivatives and `torch.func`'s transforms, which a registered operator cannot have."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, packed: Tensor, *settings: int) -> Tensor:
        *shape, transposed, plain = settings  # flat, since the generated vmap rule miscounts a nested argument
        return project(values, packed, shape, transposed, plain)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, ctx.packed, *ctx.out_shape, ctx.transposed, ctx.plain = inputs
        ctx.shape = values.shape[-3:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return apply(gradient, ctx.packed, ctx.shape, not ctx.transposed, ctx.plain), *[None] * 6

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return apply(tangent, ctx.packed, ctx.out_shape, ctx.transposed, ctx.plain)


class _ThroughVectors(torch.autograd.Function):
    """Passes a projection's result on, and gives the geometry's vectors their gradient, to first order."""

    @staticmethod
    def forward(ctx: Any, result: Tensor, vectors: Tensor, values: Tensor, packed: Tensor, transposed: bool) -> Tensor:
        ctx.save_for_backward(values)
        ctx.packed, ctx.transposed = packed, transposed
        return result.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        pair = [each.detach().reshape(-1, *each.shape[-3:]) for each in (*ctx.saved_tensors, gradient)]
        volumes, projections = pair[::-1] if ctx.transposed else pair
        found = reference.vector_gradient(volumes, projections, _plan(ctx.packed.numpy().tobytes()))
        return gradient, found, None, None, None


with_vector_gradient = untraced(lambda *arguments: _ThroughVectors.apply(*arguments))
_apply_linear = untraced(lambda *arguments: _Linear.apply(*arguments))


def apply(values: Tensor, packed: Tensor, shape: Sequence[int], transposed: bool, plain: bool) -> Tensor:
    """`project`, differentiable in every mode.

    A custom `jvp` breaks the compiler's graph, so it gets the bare operator, unless that would drop a derivative.
    """
    transformed = torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    if (torch.compiler.is_compiling() or torch.jit.is_tracing()) and not transformed:
        return project(values, packed, shape, transposed, plain)
    return _apply_linear(values, packed, *shape, transposed, plain)
