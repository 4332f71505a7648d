"""A physicist's checks of a reconstructed phantom: sharpness, noise and the spread of a bead in depth.

Each takes a volume (z, y, x), its grid and a place in mm, so it serves measured scans as well as simulated ones.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.analysis.measures.lesions import asf_fwhm_mm
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid

_SEARCH_MM = 2.0  # around the given place, for the slice in which an object is sharpest


class MTF(NamedTuple):
    frequency_per_mm: np.ndarray
    modulation: np.ndarray
    """Over its peak, which a filtered backprojection does not have at frequency 0."""
    mtf50_per_mm: float


class NoisePowerSpectrum(NamedTuple):
    frequency_y_per_mm: np.ndarray
    frequency_x_per_mm: np.ndarray
    power: np.ndarray
    """(y, x), in the volume's unit squared times mm². Its integral is the variance."""


class ASF(NamedTuple):
    distance_mm: np.ndarray
    spread: np.ndarray
    fwhm_mm: float


def _region(
    volume: Tensor | np.ndarray, grid: Grid, center_mm: Sequence[float], half_mm: Sequence[float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The voxels around a place, and their offsets from it along each axis. It must lie within the volume in plane."""
    if tuple(np.shape(volume)) != grid.shape:
        raise InputError(f"The volume has shape {tuple(np.shape(volume))}, but its grid has {grid.shape}.")
    offsets = [grid.axis_mm(axis) - center_mm[axis] for axis in range(3)]
    near = [
        np.flatnonzero(np.abs(o) <= max(half, size / 2))
        for o, half, size in zip(offsets, half_mm, grid.voxel_mm, strict=True)
    ]
    reach = np.array([0, *half_mm[1:]])
    if (center_mm - reach < grid.low_mm).any() or (center_mm + reach > grid.high_mm).any():
        raise InputError(
            f"The region around {list(center_mm)} mm (z, y, x) leaves the volume, which runs from "
            f"{grid.low_mm.round(1).tolist()} to {grid.high_mm.round(1).tolist()} mm. Move it, or make it smaller."
        )
    return np.asarray(volume)[np.ix_(*near)].astype(float), [o[n] for o, n in zip(offsets, near, strict=True)]


def mtf(
    volume: Tensor | np.ndarray,
    grid: Grid,
    wire_mm: Sequence[float],
    along: Literal["x", "y"] = "x",
    length_mm: float = 8.0,
    half_width_mm: float = 3.0,
) -> MTF:
    """The in-plane MTF along one axis, from a thin wire that crosses it at `wire_mm` and is slanted by a few degrees.

    The slant samples the line spread more finely than the voxels do. The wire's own width is not divided out.
    """
    half = (_SEARCH_MM, length_mm / 2, half_width_mm) if along == "x" else (_SEARCH_MM, half_width_mm, length_mm / 2)
    region, (_, lengthwise, across) = _region(volume, grid, wire_mm, half)
    if along == "y":
        region, lengthwise, across = region.swapaxes(1, 2), across, lengthwise
    region -= region[..., np.abs(across) > 0.7 * half_width_mm].mean(-1, keepdims=True)
    plane = region[region.max(2).mean(1).argmax()]
    core = (plane - plane.max(1, keepdims=True) / 4).clip(0)
    if not core.sum(1).all() or np.ptp(across[plane.argmax(1)]) > 0.3 * length_mm:
        raise InputError(f"No wire stands out near {list(wire_mm)} mm. Check its place, and that it crosses {along}.")
    slope, offset = np.polyfit(lengthwise, core @ across / core.sum(1), 1)
    distance = (across - slope * lengthwise[:, None] - offset) / math.hypot(1, slope)
    frequencies = np.linspace(0, 0.5 / (across[1] - across[0]), 101)
    tapered = plane * np.cos(np.pi / 2 * (2 * np.abs(distance) / half_width_mm - 1).clip(0, 1)) ** 2
    modulation = np.abs(np.exp(-2j * np.pi * frequencies[:, None] * distance.ravel()) @ tapered.ravel())
    modulation /= modulation.max()
    fallen = np.flatnonzero((modulation <= 0.5) & (frequencies > frequencies[modulation.argmax()]))
    if not len(fallen):
        return MTF(frequencies, modulation, Undefined("the MTF does not fall to half below the Nyquist frequency"))
    pair = [fallen[0], fallen[0] - 1]
    return MTF(frequencies, modulation, float(np.interp(0.5, modulation[pair], frequencies[pair])))


def noise_power_spectrum(
    volume: Tensor | np.ndarray,
    grid: Grid,
    center_mm: Sequence[float],
    size_mm: Sequence[float] = (5, 20, 20),
    patch: int = 32,
) -> NoisePowerSpectrum:
    """The in-plane spectrum of a uniform region, from half-overlapping patches that are `patch` voxels wide."""
    region = _region(volume, grid, center_mm, np.divide(size_mm, 2).tolist())[0]
    if not 4 <= patch <= min(region.shape[1:]):
        raise InputError(f"patch must be from 4 to the region's {min(region.shape[1:])} voxels, not {patch}.")
    windows = np.lib.stride_tricks.sliding_window_view(region, (patch, patch), (1, 2))[:, :: patch // 2, :: patch // 2]
    patches, places = windows.reshape(-1, patch * patch), np.indices((patch, patch)).reshape(2, -1)
    planes = np.linalg.qr(np.vstack([np.ones(patch * patch), places]).T)[0]  # a plane is each patch's trend
    detrended = (patches - patches @ planes @ planes.T).reshape(-1, patch, patch)
    power = (np.abs(np.fft.fft2(detrended)) ** 2).mean(0) * math.prod(grid.voxel_mm[1:]) / patch**2
    along_y, along_x = (np.fft.fftshift(np.fft.fftfreq(patch, size)) for size in grid.voxel_mm[1:])
    return NoisePowerSpectrum(along_y, along_x, np.fft.fftshift(power))


def asf(volume: Tensor | np.ndarray, grid: Grid, bead_mm: Sequence[float], diameter_mm: float = 1.0) -> ASF:
    """The artifact spread function: each slice's brightest value near a bead, less its background, over the peak."""
    half = 4 * diameter_mm + 2  # so that a ghost that leans with the rays stays within it
    region, (z, _, _) = _region(volume, grid, bead_mm, (math.inf, half, half))
    contrast = region.max((1, 2)) - np.median(region, (1, 2))
    focus = np.where(np.abs(z) <= max(_SEARCH_MM, grid.voxel_mm[0]), contrast, -np.inf).argmax()
    if not contrast[focus] > 0:
        raise InputError(f"No bead stands out near {list(bead_mm)} mm. Check its place.")
    curve = z - z[focus], contrast / contrast[focus]
    return ASF(*curve, asf_fwhm_mm(curve))
