"""The filters of filtered backprojection, with torch-radon's scale and windows."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._devices import Device
from dbt_lightning.errors import InputError, suggest


def _raised_cosine(level: float) -> Callable[[Tensor, int], Tensor]:
    """A symmetric window of `length` points, whose peak therefore lies half a step below frequency 0."""
    return lambda f, length: level + (1 - level) * torch.cos(math.pi * (2 * f * length + 1) / (length - 1))


_WINDOWS: dict[str, Callable[[Tensor, int], Tensor]] = {  # of the frequency in cycles a pixel, and the padded length
    "ramp": lambda f, _: torch.ones_like(f),
    "ram-lak": lambda f, _: torch.ones_like(f),
    "shepp-logan": lambda f, _: torch.sinc(f),
    "cosine": lambda f, _: torch.cos(math.pi * f),
    "hamming": _raised_cosine(0.54),
    "hann": _raised_cosine(0.5),
}


class FourierFilters:
    """Frequency responses for rows padded to `size`, as `rfft` lays them out. They reach about 1 at Nyquist."""

    def get(self, size: int, filter_name: str, device: Device | None = None) -> Tensor:
        """(1, 1, size // 2 + 1) in float32."""
        return _response(size, filter_name).to(device, torch.float32).view(1, 1, -1)

    @staticmethod
    def construct_fourier_filter(size: int, filter_name: str) -> np.ndarray:
        return _response(size, filter_name).numpy()


def _response(length: int, name: str) -> Tensor:
    window = _WINDOWS.get(name.lower())
    if window is None:
        raise InputError(f"There is no filter called '{name}'. {suggest(name.lower(), _WINDOWS)}")
    if length < 2 or length % 2:
        raise InputError(f"A filter's size must be even and at least 2, not {length}.")
    # The band-limited ramp, sampled in space so that it keeps the right mean: Kak and Slaney (1988), chapter 3, eq. 61.
    offset = torch.arange(length, dtype=torch.float64, device="cpu")
    offset = torch.minimum(offset, length - offset)
    impulse = torch.where(offset == 0, 0.25, -(offset % 2) / (math.pi * offset) ** 2)
    return 2 * torch.fft.rfft(impulse).real * window(offset[: length // 2 + 1] / length, length)


def filtered(sinogram: Tensor, name: str) -> Tensor:
    """Filter (..., angle, ray) along the rays, and scale by pi over the number of angles."""
    if not isinstance(sinogram, Tensor) or sinogram.ndim < 2 or not sinogram.is_floating_point():
        raise InputError("filter_sinogram needs a floating-point tensor of shape (..., angles, det_count).")
    angles, rays = sinogram.shape[-2:]
    length = max(1 << (2 * rays - 1).bit_length(), 64)
    response = _response(length, name)
    if sinogram.numel() == 0:
        return sinogram.clone()
    precise = sinogram.to(torch.promote_types(sinogram.dtype, torch.float32))
    spectrum = torch.fft.rfft(precise, length) * (response * (math.pi / (2 * angles))).to(precise)
    return torch.fft.irfft(spectrum, length)[..., :rays].to(sinogram.dtype).contiguous()
