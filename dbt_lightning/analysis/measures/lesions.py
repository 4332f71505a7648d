"""Task measures of one lesion: its spread in depth, and how well it stands out on its focal slice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.analysis.measures.observer import d_prime, noise_spectrum
from dbt_lightning.geometry import Grid
from dbt_lightning.scan import Lesion

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_FEWEST_BACKGROUND_VOXELS = 6
_LEAST_CNR = 3  # under this, a fit would describe the noise or the anatomy
_FLAT = 1e-6  # a variation this small beside the values themselves is float32's rounding


class Spot(NamedTuple):
    """A Gaussian fitted to a speck."""

    height: float
    sigma_mm: float
    offset_mm: tuple[float, float]


class Site:
    """The regions around one lesion, which all methods share. Volumes are (z, y, x) arrays on `grid`.

    The feature is the middle of the lesion's cross-section. The background is a ring around it, without air (if a
    `breast` mask tells where that is) and without the `others`. In a 2D problem the ring is a stretch on either side.
    """

    def __init__(
        self, lesion: Lesion, grid: Grid, others: Sequence[Lesion] = (), breast: np.ndarray | None = None
    ) -> None:
        self.lesion, self.grid, self.breast = lesion, grid, breast
        self.problem: Undefined | None = None
        index = self._index_of(lesion)
        nearest = np.floor(index + 0.5).astype(int)
        if ((nearest < 0) | (nearest >= grid.shape)).any():
            self.problem = Undefined("the lesion lies outside the volume")
            return
        self.slice = int(nearest[0])
        self.voxel = (int(nearest[0]), int(nearest[1]), int(nearest[2]))
        self.others = [other for other in others if other != lesion and self._meets_slice(other)]

        self.pitch_mm = grid.voxel_mm[2] if grid.shape[1] == 1 else max(grid.voxel_mm[1:])
        self.radius_mm = radius = lesion.radii_mm[2] if grid.shape[1] == 1 else max(lesion.radii_mm[1:])
        self.inner_mm = radius + max(radius / 4, 0.5, 2 * self.pitch_mm)
        outer_mm = self.inner_mm + max(radius / 2, 1.5, 4 * self.pitch_mm)
        self.box = self.box_around(outer_mm)
        self.y_mm, self.x_mm = self._offsets_mm(lesion, self.box)
        self.distance_mm = np.hypot(self.y_mm, self.x_mm)
        self.feature = np.hypot(self.y_mm / lesion.radii_mm[1], self.x_mm / lesion.radii_mm[2]) <= 0.7
        self.feature.flat[self.distance_mm.argmin()] = True
        self.clear = self.clear_of(self.others, self.box)
        self.ring = (self.distance_mm > self.inner_mm) & (self.distance_mm <= outer_mm) & self.clear
        if self.ring.sum() < _FEWEST_BACKGROUND_VOXELS:
            self.problem = Undefined(
                "the background region lies outside the volume or the breast, or other lesions fill it"
            )

    def box_around(self, reach_mm: float) -> tuple[slice, slice]:
        y, x = (
            slice(max(self.voxel[axis] - steps, 0), min(self.voxel[axis] + steps + 1, self.grid.shape[axis]))
            for axis, steps in ((axis, math.ceil(reach_mm / self.grid.voxel_mm[axis])) for axis in (1, 2))
        )
        return y, x

    def clear_of(self, lesions: Sequence[Lesion], box: tuple[slice, slice]) -> np.ndarray:
        """Which voxels of the focal slice's `box` are tissue that none of these lesions touches."""
        shape = [part.stop - part.start for part in box]
        clear = np.ones(shape, bool) if self.breast is None else self.breast[self.slice][box].copy()
        for lesion in lesions:
            if lesion.kind == "calcification" or self.lesion.kind == "mass":  # a mass can be a speck's background
                clear &= np.hypot(*self._offsets_mm(lesion, box)) > max(lesion.radii_mm[1:]) + 1.5 * self.pitch_mm
        return clear

    def _index_of(self, lesion: Lesion) -> np.ndarray:
        index = self.grid.index_of(lesion.center_mm)
        return index * (1, self.grid.shape[1] > 1, 1)

    def _meets_slice(self, other: Lesion) -> bool:
        apart_mm = abs(self._index_of(other)[0] - self.slice) * self.grid.voxel_mm[0]
        return bool(apart_mm <= other.radii_mm[0] + 1.5 * self.grid.voxel_mm[0])

    def _offsets_mm(self, lesion: Lesion, box: tuple[slice, slice]) -> tuple[np.ndarray, np.ndarray]:
        y, x = (np.arange(part.start, part.stop) for part in box)
        _, at_y, at_x = self._index_of(lesion)
        y, x = np.meshgrid((y - at_y) * self.grid.voxel_mm[1], (x - at_x) * self.grid.voxel_mm[2], indexing="ij")
        return y, x

    def _over_noise(self, volume: np.ndarray, peak: bool) -> float:
        if self.problem is not None:
            return self.problem
        plane = volume[self.slice][self.box].astype(float)
        background = plane[self.ring]
        noise = background.std(ddof=1)
        if noise <= _FLAT * np.abs(plane).max():
            return Undefined("the background is flat, so there is no noise to divide by")
        near = (self.distance_mm <= self.radius_mm + self.pitch_mm) | self.feature
        signal = plane[near].max() if peak else plane[self.feature].mean()
        return float((signal - background.mean()) / noise)

    def sdnr(self, volume: np.ndarray) -> float:
        """Su et al. 2021, equation 4.2."""
        return self._over_noise(volume, peak=False)

    def cnr(self, volume: np.ndarray) -> float:
        """As `sdnr`, for the brightest voxel within one voxel of the lesion."""
        return self._over_noise(volume, peak=True)

    def asf(self, volume: np.ndarray) -> tuple[np.ndarray, np.ndarray] | Undefined:
        """Each slice's distance from the focal one in mm, and the ASF there: Su et al. 2021, equation 4.1."""
        if self.problem is not None:
            return self.problem
        if self.slice >= len(volume):
            return Undefined("the lesion lies above the breast's thickness")
        stack = volume[:, self.box[0], self.box[1]]
        contrast = stack[:, self.feature].mean(1, dtype=float) - stack[:, self.ring].mean(1, dtype=float)
        if not contrast[self.slice] > _FLAT * np.abs(stack).max():
            return Undefined("the lesion is no brighter than its background")
        return (np.arange(len(stack)) - self.slice) * self.grid.voxel_mm[0], contrast / contrast[self.slice]

    def _fitted_voxels(self) -> np.ndarray:
        near = self.distance_mm <= self.radius_mm + self.pitch_mm
        return near | (self.clear & (self.distance_mm <= self.inner_mm + 2 * self.pitch_mm))

    def spot(self, volume: np.ndarray) -> Spot | Undefined:
        """The least-squares fit of a round Gaussian on a constant, centred near the lesion."""
        if self.problem is not None:
            return self.problem
        plane = volume[self.slice][self.box].astype(float)
        level, noise = plane[self.ring].mean(), plane[self.ring].std(ddof=1)
        slack = self.radius_mm + self.pitch_mm
        near = self.distance_mm <= slack
        brightest = np.where(near, plane, -np.inf).argmax()
        scale = plane.flat[brightest] - level
        if not scale > max(_LEAST_CNR * noise, _FLAT * np.abs(plane).max()):
            return Undefined("no speck stands out from the background")
        used = self._fitted_voxels()
        y, x, values = self.y_mm[used], self.x_mm[used], (plane[used] - level) / scale

        def misfit(guess: np.ndarray) -> np.ndarray:
            height, sigma, floor, at_x, *at_y = guess
            return floor + height * np.exp(-((y - sum(at_y)) ** 2 + (x - at_x) ** 2) / (2 * sigma**2)) - values

        count = 4 if self.grid.shape[1] == 1 else 5
        start = [1, max(self.radius_mm, self.pitch_mm) * 0.6, 0, self.x_mm.flat[brightest], self.y_mm.flat[brightest]]
        lowest = [0, 0.2 * self.pitch_mm, -np.inf, -1.01 * slack, -1.01 * slack]
        highest = [np.inf, self.inner_mm, np.inf, 1.01 * slack, 1.01 * slack]
        fit = scipy.optimize.least_squares(
            misfit, start[:count], bounds=(lowest[:count], highest[:count]), max_nfev=100
        )
        height, sigma, _, at_x, *at_y = fit.x
        if sigma > 0.99 * self.inner_mm or height < 0.1:
            return Undefined("no Gaussian fits the speck")
        return Spot(float(height * scale), float(sigma), (float(sum(at_y)), float(at_x)))

    def fwhm_mm(self, spot: Spot | Undefined) -> float:
        if isinstance(spot, Undefined):
            return spot
        width = FWHM_PER_SIGMA * spot.sigma_mm
        return width if width >= self.pitch_mm else Undefined("the speck is narrower than a voxel")

    def d_prime(self, volume: np.ndarray, spot: Spot | Undefined) -> float:
        """The detectability of the fitted speck in the noise around it.

        Where no Gaussian could be fitted, one of the lesion's own size and place stands in, with its least-squares
        height. An erased speck so scores about 0: leaving it out would flatter the method that erased it.
        """
        if self.problem is not None:
            return self.problem
        if isinstance(spot, Undefined):
            sigma, used = math.hypot(self.radius_mm, self.pitch_mm) / 2, self._fitted_voxels()
            profile = np.exp(-(self.distance_mm[used] ** 2) / (2 * sigma**2))
            spot = Spot(float(np.polyfit(profile, volume[self.slice][self.box][used], 1)[0]), sigma, (0, 0))
        side = max(16, 2 * math.ceil(self.inner_mm * 1.5 / self.pitch_mm))
        shape = (1 if self.grid.shape[1] == 1 else side, side)
        box = self.box_around((5 if shape[0] == 1 else 2.5) * side * self.pitch_mm)
        clear = self.clear_of([self.lesion, *self.others], box)
        spectrum = noise_spectrum(volume[self.slice][box], clear, shape)
        if isinstance(spectrum, Undefined):
            return spectrum
        # Sampled where the fit was: a Gaussian narrower than a voxel is only known at the voxels' centres.
        middle = np.unravel_index(self.distance_mm.argmin(), self.distance_mm.shape)
        y, x = (
            (np.arange(count) - count // 2) * size + offsets[middle] - at
            for count, size, offsets, at in zip(
                shape, self.grid.voxel_mm[1:], (self.y_mm, self.x_mm), spot.offset_mm, strict=True
            )
        )
        signal = np.exp(-(y[:, None] ** 2 + x**2) / (2 * spot.sigma_mm**2))
        return spot.height * d_prime(signal, spectrum, self.grid.voxel_mm[1:])


def asf_fwhm_mm(curve: tuple[np.ndarray, np.ndarray] | Undefined) -> float:
    """Between the first points on either side of the focal slice where the ASF falls to half, interpolated."""
    if isinstance(curve, Undefined):
        return curve
    depths, values = curve
    focus = int(np.abs(depths).argmin())
    width = 0.0
    for side in (slice(focus, None), slice(focus, None, -1)):
        distances, heights = np.abs(depths[side]), values[side]
        below = np.flatnonzero(heights <= 0.5)
        if not len(below):
            return Undefined("the ASF does not fall to half within the volume and under the paddle")
        pair = [below[0], below[0] - 1]
        width += float(np.interp(0.5, heights[pair], distances[pair]))
    return width
