"""Finding a spot compression paddle."""

from dataclasses import replace

import numpy as np
import scipy

from dbt_lightning.correction.exposure.shadow import FAT_PER_MM, PIXEL_MM, Shadow
from dbt_lightning.exposure import Paddle

_LEAST_DEPTH_MM, _LEAST_AREA_MM2 = 4.0, 700.0
_SOFTEST_EDGE_MM = 8.0
_LEAST_CORRELATIONS = (0.6, 0.42)  # of the hollow with the heights, and with the attenuation, along its edge
_BOUNDS = {
    "spot_depth_mm": (0.01, 50),
    "spot_y_mm": (-60, 400),
    "spot_x_mm": (-400, 400),
    "spot_radius_mm": (12, 90),
    "spot_squareness": (2, 8),
    "spot_edge_mm": (0.5, 10),
}


def spot_paddle(shadow: Shadow, measured: np.ndarray) -> Paddle:
    """The hollow that a spot paddle leaves in the breast's top, or a flat paddle if there is none.

    A patch of fat among gland lowers the attenuation as a hollow does, but only the hollow also lowers the tissue's
    mean height. So the heights propose a hollow, and the attenuation, whose edges are sharper, must bear it out.
    """
    fat_mm, tops = shadow.upright / FAT_PER_MM, 2 * shadow.heights_mm
    usual_mm = shadow.usual / FAT_PER_MM
    used = measured & np.isfinite(tops) & (shadow.depth_mm > 0.25 * usual_mm)
    if used.sum() * PIXEL_MM**2 < 2 * _LEAST_AREA_MM2:
        return Paddle()
    _, y, x = shadow.points_mm[used].T

    def blurred(values: np.ndarray, by_mm: float) -> np.ndarray:
        image = np.zeros(used.shape)
        image[used] = values
        total, weight = (scipy.ndimage.gaussian_filter(each, by_mm / PIXEL_MM) for each in (image, used * 1.0))
        return np.asarray(total[used] / weight[used])

    def without_tilt(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - np.polyval(np.polyfit(y, values, 1), y))

    low, high = np.percentile(smooth := blurred(without_tilt(tops[used]), 4), [8, 85])
    hollow = smooth < (low + high) / 2
    if high - low < 0.7 * _LEAST_DEPTH_MM or hollow.sum() * PIXEL_MM**2 < _LEAST_AREA_MM2:
        return Paddle()

    def paddle_of(keys: np.ndarray) -> Paddle:
        return Paddle(**dict(zip(_BOUNDS, keys.tolist(), strict=True)))

    def misfits(paddle: Paddle) -> np.ndarray:
        """Gland varies slowly too, so of the attenuation only the finer structure counts."""
        level = fat_mm[used] + (drop := paddle.drop_mm(y, x))
        return np.concatenate([without_tilt(tops[used] + drop) / 2.5, (level - blurred(level, 6)) / 1.5])

    bounds = np.array(list(_BOUNDS.values()), float).T
    start = [high - low, y[hollow].mean(), x[hollow].mean(), np.sqrt(hollow.sum() / np.pi) * PIXEL_MM, 2.2, 2.5]
    fit = scipy.optimize.least_squares(
        lambda keys: misfits(paddle_of(keys)),
        np.clip(start, *bounds),
        bounds=bounds,
        loss="soft_l1",
        ftol=1e-3,
        max_nfev=25,
    )
    found = paddle_of(fit.x)
    # A hollow that is centred beyond the compressed tissue, or has no edge to speak of, is a tilt or the rim's fall.
    if (
        np.hypot(y - max(found.spot_y_mm, 0), x - found.spot_x_mm).min() > 3 * PIXEL_MM
        or found.spot_edge_mm > _SOFTEST_EDGE_MM
    ):
        return Paddle()
    flat, pressed = (misfits(each).reshape(2, -1) for each in (replace(found, spot_depth_mm=0.0), found))
    steps = flat - pressed
    shared, own, total = ((steps**2 * a * b).sum(1) for a, b in ((flat, steps), (steps, steps), (flat, flat)))
    correlations = shared / np.sqrt(own * total).clip(min=1e-9)
    return found if found.spot_depth_mm > _LEAST_DEPTH_MM and (correlations > _LEAST_CORRELATIONS).all() else Paddle()
