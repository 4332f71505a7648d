"""How close a volume is to its label: plain functions, and torchmetrics metrics that average over cases.

Volumes are (..., z, y, x) in 1/mm. With leading dimensions, a function gives the mean over those cases.
A measure that is undefined comes back as `Undefined`, a NaN with a `.reason`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.measures.catalog import FIDELITY, TISSUE, Undefined
from dbt_lightning.analysis.measures.regions import breast_mask, fat_and_gland, interior_mask
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid

_SSIM_WINDOW = 7
_SLAB_VOXELS = 2**20


class Truth:
    """One label, with what every measure of a volume against it shares. `within` is a mask, or None for all voxels."""

    def __init__(self, label: Tensor, grid: Grid | None = None) -> None:
        self.label, self.grid = label.detach().float(), grid

    @cached_property
    def peak(self) -> float:
        """The 99.9th percentile, so that a calcification does not set it."""
        return float(np.percentile(self.label.cpu().numpy(), 99.9))

    @cached_property
    def breast(self) -> Tensor:
        return breast_mask(self.label)

    @cached_property
    def interior(self) -> Tensor:
        if self.grid is None:
            raise InputError("The interior is measured in mm, so it needs the volume's grid. Pass geometry.grid.")
        return interior_mask(self.label, self.grid)

    @cached_property
    def _tissues(self) -> tuple[Tensor, Tensor] | None:
        return fat_and_gland(self.label, self.interior)

    def mse(self, volume: Tensor, within: Tensor | None = None) -> float:
        return _mean((volume - self.label).square_(), within)

    def bias_per_mm(self, volume: Tensor, within: Tensor | None = None) -> float:
        """The mean absolute error, which Fu et al. 2020 call bias."""
        return _mean((volume - self.label).abs_(), within)

    def psnr_db(self, volume: Tensor, within: Tensor | None = None) -> float:
        """Fu et al. 2020, equation 7."""
        return _decibels(max(self.peak, 0) ** 2, self.mse(volume, within))

    def interior_psnr_db(self, volume: Tensor) -> float:
        if not self.interior.any():
            return Undefined("no tissue lies more than 4 mm under the surface")
        return self.psnr_db(volume, self.interior)

    def nmse_db(self, volume: Tensor, within: Tensor | None = None) -> float:
        """Fu et al. 2020, equation 6: higher is better."""
        return _decibels(_mean(self.label.square(), within), self.mse(volume, within))

    def ssim(self, volume: Tensor, within: Tensor | None = None) -> float:
        """Wang et al. 2004 with scikit-image's defaults: a uniform window 7 voxels wide, and no border.

        The data range is the peak. Along an axis of fewer than 7 voxels the window shrinks to fit.
        """
        window = [min(_SSIM_WINDOW, n - 1 + n % 2) for n in self.label.shape]
        if self.peak <= 0 or max(window) == 1:
            return Undefined("the label is empty" if self.peak <= 0 else "the volume is too small for a window")
        centres = tuple(slice(w // 2, n - w // 2) for w, n in zip(window, self.label.shape, strict=True))
        depth, length, width = self.label.shape
        rows = max(_SLAB_VOXELS // (depth * width), 16)
        total = count = 0.0
        for start in range(0, length - window[1] + 1, rows):
            slab = slice(start, start + rows + window[1] - 1)
            values = ssim_map(volume[:, slab] / self.peak, self.label[:, slab] / self.peak, window)
            values = values if within is None else values[within[centres][:, start : start + rows]]
            total, count = total + float(values.sum()), count + values.numel()
        return total / count if count else Undefined("the region is empty")

    def fidelity(self, volume: Tensor) -> dict[str, float]:
        return {key: getattr(self, key)(volume) for key in FIDELITY}

    def breast_fidelity(self, volume: Tensor) -> dict[str, float]:
        keys = (key for key in FIDELITY if key != "interior_psnr_db")
        return {f"breast_{key}": getattr(self, key)(volume, self.breast) for key in keys}

    def attenuation(self, volume: Tensor) -> dict[str, float]:
        """The volume's mean over the label's interior fat and gland, and its error against the label's mean there."""
        if self._tissues is None:
            return dict.fromkeys(TISSUE, Undefined("the label's interior does not hold two tissues"))
        values = {}
        for name, mask in zip(("fat", "gland"), self._tissues, strict=True):
            values[f"{name}_per_mm"] = found = _mean(volume, mask)
            values[f"{name}_error_percent"] = 100 * (found / _mean(self.label, mask) - 1)
        return values


def _mean(values: Tensor, within: Tensor | None) -> float:
    if within is None:
        return float(values.mean())
    count = int(within.count_nonzero())
    return float((values * within).sum()) / count if count else Undefined("the region is empty")


def _decibels(signal: float, error: float) -> float:
    if not math.isfinite(error):
        return error if isinstance(error, Undefined) else Undefined("the volume holds NaN or infinity")
    if signal == 0 or error == 0:
        return Undefined("the label is empty" if signal == 0 else "the volume equals the label")
    return 10 * math.log10(signal / error)


def ssim_map(first: Tensor, second: Tensor, window: list[int], sample_covariance: bool = True) -> Tensor:
    """SSIM in each whole window over the last axes, for a data range of 1. It is differentiable."""
    size = math.prod(window)

    def local_mean(values: Tensor) -> Tensor:
        for axis, width in enumerate(window, -len(window)):
            length = values.shape[axis] - width + 1
            total = values.narrow(axis, 0, length).clone()
            for shift in range(1, width):
                total += values.narrow(axis, shift, length)
            values = total
        return values / size

    a, b = local_mean(first), local_mean(second)
    products, squares = a * b, a * a + b * b
    unbiased = size / (size - 1) if sample_covariance else 1
    covariance = unbiased * (local_mean(first * second) - products)
    variances = unbiased * (local_mean(first * first + second * second) - squares)
    return (2 * products + 0.01**2) * (2 * covariance + 0.03**2) / ((squares + 0.01**2) * (variances + 0.03**2))


def each_case(measure: Callable[..., float], volume: Tensor, label: Tensor, grid: Grid | None) -> Iterator[float]:
    volume, label = torch.as_tensor(volume), torch.as_tensor(label)
    if volume.shape != label.shape or label.ndim < 3:
        raise InputError(
            f"The volume has shape {tuple(volume.shape)} and the label {tuple(label.shape)}. "
            "They must be the same, and end in (z, y, x)."
        )
    shape = (-1, *label.shape[-3:])
    for one, truth in zip(volume.detach().reshape(shape), label.reshape(shape), strict=True):
        yield measure(Truth(truth, grid), one.to(truth.device, torch.float32))


def mean_of_defined(values: Iterable[float]) -> float:
    """The mean of the values that are defined. If none is, the first one's reason stands for all."""
    values = list(values)
    defined = [value for value in values if math.isfinite(value)]
    if defined:
        return math.fsum(defined) / len(defined)
    return values[0] if values else Undefined("there is nothing to measure")


def psnr_db(volume: Tensor, label: Tensor) -> float:
    """Over the whole volume. The peak is the label's 99.9th percentile."""
    return mean_of_defined(each_case(Truth.psnr_db, volume, label, None))


def interior_psnr_db(volume: Tensor, label: Tensor, grid: Grid) -> float:
    """Over `interior_mask(label, grid)`, with the same peak as `psnr_db`."""
    return mean_of_defined(each_case(Truth.interior_psnr_db, volume, label, grid))


def ssim(volume: Tensor, label: Tensor) -> float:
    return mean_of_defined(each_case(Truth.ssim, volume, label, None))


def __getattr__(name: str) -> type:
    """The torchmetrics metrics are loaded on demand, since that library takes seconds to import."""
    if name in ("CaseMean", "PSNR", "InteriorPSNR", "SSIM", "NMSE", "MSE", "Bias"):
        return getattr(import_module(f"{__package__}.case_means"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
