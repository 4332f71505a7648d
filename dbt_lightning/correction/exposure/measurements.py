"""The measurements that a shadow gives, as equations in the unknowns of the exposure."""

import math
from dataclasses import replace

import numpy as np
import scipy

from dbt_lightning.correction.beam.linearization import Correction
from dbt_lightning.correction.exposure.beliefs import (
    Measurement,
    Posterior,
    measured,
)
from dbt_lightning.correction.exposure.fat_level import fat_level
from dbt_lightning.correction.exposure.readings import Guess, Readings
from dbt_lightning.correction.exposure.shadow import FAT_PER_MM, GLAND_PER_MM, PIXEL_MM, SKIN_MM, SKIN_PER_MM, Shadow
from dbt_lightning.exposure import Paddle
from dbt_lightning.physics.beam import Beam
from dbt_lightning.xray import BEHIND_A_GRID, KVP_RANGES, XRay

_SKINS_MM, _SKINS_DEVIATION_MM = 2 * SKIN_MM * (SKIN_PER_MM / FAT_PER_MM - 1), 0.4  # what they add, in mm of fat
_MODEL_ERROR = 0.006  # of the attenuation: what the correction leaves even when it is told the truth
_HEIGHT_ERROR, _TILT_ERROR = 0.018, 0.045  # of the thickness: gland lies unevenly in depth
_RIM_ERROR = 0.07  # of the thickness, were the whole rim saturated: its height is then a guess
_BORROWED_SCATTER = 0.4  # about the share of the scatter under a breast that comes from its rim and the air
_LEAST_SCATTER = 0.05


def with_settings(tube: XRay, kvp: float, scatter: float) -> XRay:
    kvp = float(np.clip(round(kvp, 2), *KVP_RANGES[tube.anode or ""]))
    scatter = scatter if scatter == tube.scatter_scale else float(np.clip(round(scatter, 3), _LEAST_SCATTER, 3))
    is_as_said = scatter == tube.scatter_scale or tube.grid == (scatter < 2 * BEHIND_A_GRID)
    return replace(tube, kvp=kvp, scatter_scale=scatter, grid=tube.grid if is_as_said else None)


def fat_logarithm(xray: XRay | None, fat_mm: float, scatter_ratio: float) -> float:
    """What a ray through fat measures. `scatter_ratio` is the scatter over the primary, without a grid."""
    if xray is None:
        return FAT_PER_MM * fat_mm
    primary = float(Beam.of(xray).logarithm(FAT_PER_MM * fat_mm, fat_mm - _SKINS_MM))
    return primary - math.log1p(xray.scatter_scale * scatter_ratio * bool(xray.scatter))


def from_heights(
    shadow: Shadow, guess: Guess, spot: Paddle, is_measured: np.ndarray, is_breast: bool
) -> list[Measurement]:
    """The object's middle lies half its thickness above the support, and so falls half as fast as the paddle."""
    known = np.isfinite(shadow.heights_mm)
    if known.sum() * PIXEL_MM**2 < 300 or shadow.heights_mm[known].mean() < 0:  # as when the views are reversed
        return []
    known &= shadow.depth_mm >= min(0.35 * guess.thickness_mm, float(np.median(shadow.depth_mm[known])))
    _, y, x = shadow.points_mm[known].T
    heights, middle = shadow.heights_mm[known] - (spot.spot_depth_mm - spot.drop_mm(y, x)) / 2, float(y.mean())
    edge = shadow.inside & is_measured & scipy.ndimage.binary_dilation(~is_measured)
    guessed = min(float(np.median(shadow.upright[edge])) / shadow.usual, 1.0) if edge.any() else 0.0
    error = 0.2 + guess.thickness_mm * math.hypot(_HEIGHT_ERROR / 2, _RIM_ERROR * guessed**3)
    rows = [Measurement({"support": 1, "thickness": 0.5, "slope": -middle / 2}, measured(heights.mean(), error, 0.04))]
    if is_breast and np.ptp(y) > 15:
        error = _TILT_ERROR * guess.thickness_mm / (np.ptp(y) + 0.35 * guess.thickness_mm)
        rows.append(Measurement({"slope": 1}, measured(-2 * np.polyfit(y, heights, 1)[0], error, 0.04)))
    return rows


def from_spill(correction: Correction | None) -> list[Measurement]:
    if correction is None or correction.spill is None:
        return []
    scale = correction.spill * correction.beam.xray.scatter_scale
    return [Measurement({"scatter": 1}, measured(scale, 0.08 + 0.15 * abs(scale), 0.03))]


class FatEquations:
    """The fat level, as equations in the unknowns that are linear about the last guess."""

    def __init__(
        self,
        shadow: Shadow,
        unmeasured: np.ndarray,
        spot: Paddle,
        guess: Guess,
        last: Posterior,
        correction: Correction | None,
        readings: Readings,
    ) -> None:
        _, y, x = np.moveaxis(shadow.points_mm, -1, 0)
        fat_mm = np.where(shadow.tissue, shadow.upright / FAT_PER_MM, np.nan)
        # The tissue beside a spot paddle is pressed as flat as that under it.
        under_spot = guess.thickness_mm - guess.paddle.spot_depth_mm
        fat_mm *= under_spot / (under_spot + spot.spot_depth_mm - spot.drop_mm(y, x))
        self.level = fat_level(fat_mm, unmeasured, float(y[0, 0]), under_spot - guess.paddle.slope * 40)
        self.guess, self.last = guess, last.values
        scale = max(guess.xray.scatter_scale, _LEAST_SCATTER) if guess.xray else 1
        self.scatter_ratio = correction.scatter_ratio / scale if correction else 0.0
        self.blank = float(readings.blank.median()) * math.exp(self.last["blank"])

    def measurements(self, tube: XRay | None) -> list[Measurement]:
        """Under this tube, which need not be that of the last guess."""
        (level, rise), last, old = self.level.line_mm, self.last, self.guess.xray
        level = max(level, 2 * _SKINS_MM)

        def logarithm(more_mm: float = 0, more_kvp: float = 0, more_scatter: float = 0) -> float:
            xray = (
                tube and old and old.kvp and with_settings(tube, old.kvp + more_kvp, old.scatter_scale + more_scatter)
            )
            return fat_logarithm(xray.completed(level) if xray else None, level + more_mm, self.scatter_ratio)

        seen, here = fat_logarithm(old, level, self.scatter_ratio), logarithm()
        per_mm = logarithm(more_mm=1) - here
        changes = {
            "blank": -1 - _BORROWED_SCATTER * self.scatter_ratio * (old.scatter_scale if old else 0),
            "offset": -math.exp(seen) / self.blank,
            "kvp": logarithm(more_kvp=0.5) - logarithm(more_kvp=-0.5),
            "scatter": (logarithm(more_scatter=0.1) - here) / 0.1,
        }
        slopes = {name: change / per_mm for name, change in changes.items()}
        value = level - _SKINS_MM + (seen - here) / per_mm + sum(slopes[name] * last[name] for name in slopes)
        (variance, shared), (_, rise_variance) = self.level.covariance
        # The level's error goes with that of its rise, so the level is measured for a given rise.
        lean, length = shared / rise_variance, self.level.length_mm
        error = math.sqrt(variance - lean * shared + _SKINS_DEVIATION_MM**2 + (_MODEL_ERROR * level) ** 2)
        slopes |= {"thickness": 1, "slope": lean * length - self.level.y_mm}
        return [
            Measurement(slopes, measured(value - lean * rise, error, 0.02)),
            Measurement({"slope": -length}, measured(rise, math.sqrt(rise_variance + 0.5**2), 0.03)),
        ]


def gland_deviation(level: Measurement, posterior: Posterior, thickness_mm: float) -> float:
    """The standard deviation of a breast's share of gland, from the fat level's equation and all that is known.

    Where that level is off by some share, so much of the breast's attenuation is wrongly taken for gland.
    """
    share = math.hypot(posterior.spread(**level.slopes) / thickness_mm, _MODEL_ERROR)
    return share * FAT_PER_MM / (GLAND_PER_MM - FAT_PER_MM)


def uneven_exposure(shadow: Shadow, guess: Guess, last: np.ndarray, has_air: np.ndarray) -> np.ndarray:
    """The logarithm of each view's exposure over that of the views with air, or else over the mean.

    Every view must show the same tissue, so its level tells.
    """
    common = shadow.plateau & np.isfinite(shadow.views).all(0) & (shadow.depth_mm > 0.6 * guess.thickness_mm)
    if common.sum() < 50:
        return last
    levels = shadow.views[:, common].mean(1) / FAT_PER_MM
    logarithms = np.array([fat_logarithm(guess.xray, level, 0) for level in levels])
    rays = shadow.points_mm[common].mean(0) - shadow.sources_mm
    found = last - (logarithms - logarithms[shadow.middle]) * np.linalg.norm(rays, axis=1) / np.abs(rays[:, 0])
    return np.asarray((found - found[has_air if has_air.any() else slice(None)].mean()) * ~has_air)
