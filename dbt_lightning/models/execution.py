"""Running a convolutional network quickly and in bounded memory: in bf16, in tiles, and recomputed for gradients."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from dbt_lightning.geometry import Geometry
from dbt_lightning.models.base import Reconstructor

T = TypeVar("T")

TILE_VALUES = 2**25
"""The most values in one layer's output, over a tile."""

_KEPT_VALUES = 2**29  # activations that one forward pass may keep for its gradients before recomputing pays
_LEAST_FOR_ONEDNN = 20480  # from `use_mkldnn` in PyTorch's Convolution.cpp


@cache
def has_fast_bf16(device_type: str) -> bool:
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    probes = (getattr(torch.cpu, name, bool) for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return device_type == "cpu" and any(probe() for probe in probes)


class Learned(Reconstructor):
    """A reconstructor with networks in it.

    Args:
        scale_per_mm: the attenuation that the networks see as 1.
        bf16: run the networks in bfloat16 where the hardware has it. The projector and the iterates stay float32.
        recompute: recompute activations in the backward pass instead of keeping them. None does so for large inputs.
    """

    def __init__(self, scale_per_mm: float, bf16: bool, recompute: bool | None) -> None:
        super().__init__()
        self.scale_per_mm, self.bf16, self.recompute = scale_per_mm, bf16, recompute

    @property
    def is_learned(self) -> bool:
        return True

    def needed_bytes(self, geometry: Geometry) -> float:
        return super().needed_bytes(geometry) + 4 * 3 * min(TILE_VALUES, 64 * geometry.grid.voxels)  # three tiles

    def recomputes(self, kept_values: float) -> bool:
        return torch.is_grad_enabled() and (kept_values > _KEPT_VALUES if self.recompute is None else self.recompute)

    def run(
        self,
        network: nn.Module,
        inputs: Sequence[Tensor],
        *,
        halo: int | None,
        width: int,
        recompute: bool,
        align: int = 1,
    ) -> Tensor:
        """`network` on the joined channels of `inputs` (batch, channel, *space), which may broadcast.

        An output depends on inputs up to `halo` samples away, or on all of its item if that is None. `width` is the
        most channels in any layer, and tiles start at multiples of `align`.
        """
        shape = torch.broadcast_shapes(*(x[:, :1].shape for x in inputs))
        inputs = [x.expand(shape[0], -1, *shape[2:]) for x in inputs]

        dtype = next(network.parameters(), inputs[0]).dtype

        def apply(*pieces: Tensor) -> Tensor:
            x = torch.cat([piece.movedim(1, -1) for piece in pieces], -1).movedim(-1, 1)  # channels last
            if self.bf16 and x.dtype == dtype == torch.float32 and has_fast_bf16(x.device.type):
                with torch.autocast(x.device.type, torch.bfloat16):
                    return network(x).float()
            return network(x.to(dtype)).to(x.dtype)

        budget = max(TILE_VALUES // width, 1)
        if math.prod(shape) <= budget:
            is_thin_band = len(shape) == 5 and shape[0] == 1 and width * shape[2] * shape[3] <= _LEAST_FOR_ONEDNN
            if is_thin_band and inputs[0].is_cpu and halo and align == 1 and shape[4] >= 16 * halo:
                return _in_halves(apply, inputs, halo)
            return apply(*inputs)
        items = max(budget // math.prod(shape[2:]), 1)
        sizes = list(shape[2:]) if halo is None else _tile_shape(shape[2:], budget, halo, align)
        return _tiled(lambda *pieces: maybe_recomputed(recompute, apply, *pieces), inputs, items, sizes, halo or 0)


def maybe_recomputed(recompute: bool, function: Callable[..., T], *arguments: object) -> T:
    return checkpoint(function, *arguments, use_reentrant=False) if recompute else function(*arguments)


def _in_halves(apply: Callable[..., Tensor], inputs: Sequence[Tensor], halo: int) -> Tensor:
    """One item as a batch of its overlapping halves in x, which a CPU convolves sooner than `convolve_3d`'s swap."""
    width = inputs[0].shape[-1]
    half = (width + 1) // 2
    left, right = apply(*(torch.cat([x[..., : half + halo], x[..., -half - halo :]]) for x in inputs)).split(1)
    return torch.cat([left[..., :half], right[..., half - width :]], -1)


def _tile_shape(space: Sequence[int], budget: int, halo: int, align: int) -> list[int]:
    """Cut the longest side until a tile with its halo fits, but not so far that the halo is most of the work."""
    counts = [1] * len(space)
    while True:
        sizes = [math.ceil(n / count / align) * align for n, count in zip(space, counts, strict=True)]
        with_halo = math.prod(min(size + 2 * halo, n) for size, n in zip(sizes, space, strict=True))
        if with_halo <= budget or max(sizes) <= max(4 * halo, align):
            return sizes
        counts[sizes.index(max(sizes))] += 1


def _tiled(
    apply: Callable[..., Tensor], inputs: Sequence[Tensor], items: int, sizes: Sequence[int], halo: int
) -> Tensor:
    batch, _, *space = inputs[0].shape
    out = None
    ranges = (range(0, n, size) for n, size in zip(space, sizes, strict=True))
    for item, *corner in itertools.product(range(0, batch, items), *ranges):
        lead = [slice(item, item + items), slice(None)]
        core = [slice(at, min(at + size, n)) for at, size, n in zip(corner, sizes, space, strict=True)]
        wide = [slice(max(part.start - halo, 0), part.stop + halo) for part in core]
        tile = apply(*(x[(*lead, *wide)] for x in inputs))
        if out is None:
            out = tile.new_empty(batch, tile.shape[1], *space)
        inner = (
            slice(part.start - outer.start, part.stop - outer.start) for part, outer in zip(core, wide, strict=True)
        )
        out[(*lead, *core)] = tile[(slice(None), slice(None), *inner)]
    assert out is not None
    return out


def convolve_3d(x: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A convolution that keeps the size, and stays quick on one thin band.

    For a single float32 item on a CPU, PyTorch takes a path ten times slower unless channels × depth × rows is large.
    Swapping rows and columns makes it so. The next layer swaps the same view back, so only the first one copies.
    """
    if x.is_cpu and x.shape[2] == 2 < weight.shape[2]:
        # For just two slices in bf16, oneDNN's gradient of the weights holds uninitialised memory.
        return convolve_3d(functional.pad(x, (0, 0, 0, 0, 0, 1)), weight, bias)[:, :, :2]
    swap = x.is_cpu and len(x) == 1 and math.prod(x.shape[:4]) <= _LEAST_FOR_ONEDNN and x.shape[3] < x.shape[4]
    if swap:
        x, weight = x.mT.contiguous(memory_format=torch.channels_last_3d), weight.mT
    out = functional.conv3d(x, weight, bias, padding=[size // 2 for size in weight.shape[2:]])
    return out.mT if swap else out


class Conv3d(nn.Conv3d):
    """`convolve_3d` as a layer."""

    def forward(self, x: Tensor) -> Tensor:
        return convolve_3d(x, self.weight, self.bias)


def zeroed(layer: nn.Module) -> nn.Module:
    """A last layer that starts at zero, so that an untrained residual network changes nothing."""
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
