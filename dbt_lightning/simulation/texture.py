"""Compiled kernels that draw a lobular breast's tissues at any points, so that a band agrees with the whole."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from dbt_lightning._threads import hot_loop, inlined, kernel
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.outline import FAR_OUTSIDE, depth_under_surface, share_under

PERIOD = 64
"""Samples along each side of the noise tile, which repeats."""
CELLS = 16

_AIR, _ADIPOSE, _GLAND, _SKIN = (int(t) for t in (Tissue.AIR, Tissue.ADIPOSE, Tissue.GLAND, Tissue.SKIN))


class Texture(NamedTuple):
    """Gland lies where a score exceeds `threshold`. The score sums an envelope, noise, and the fat lobules' terms."""

    frames: np.ndarray
    """(4, 3, 4): affine maps from mm to the warp's, the lobules', the coarse and the fine noise's coordinates."""
    lobules: np.ndarray
    """(CELLS, CELLS, CELLS, 4): each lobule's centre within its cell, and how much it leans toward gland."""
    envelope: np.ndarray
    """(2, 3): the centre and the radii of the glandular region, in mm."""
    warp: float
    coarse_weight: float
    fine_weight: float
    lobule_weight: float
    wall_weight: float
    ligament_width: float
    skin_mm: float
    plate_skin_mm: float
    """The skin's thickness where it is pressed against a plate."""
    fat_layer_mm: float
    threshold: float


@cache
def noise_tile() -> np.ndarray:
    """(PERIOD,) * 3 + (4,): three smooth fields to warp with, and noise whose power falls as 1/f³.

    Each has unit variance.
    """
    rng = np.random.default_rng(0)
    cycles = np.fft.fftfreq(PERIOD, 1 / PERIOD)
    frequency = np.sqrt(cycles[:, None, None] ** 2 + cycles[:, None] ** 2 + cycles[: PERIOD // 2 + 1] ** 2)
    smooth = np.exp(-((frequency / 4) ** 2))
    power_law = np.maximum(frequency, 2) ** -1.5 * np.exp(-((frequency / 24) ** 4))
    fields = []
    for amplitude in (smooth, smooth, smooth, power_law):
        spectrum = scipy.fft.rfftn(rng.standard_normal((PERIOD,) * 3, dtype=np.float32)) * amplitude * (frequency > 0)
        field = scipy.fft.irfftn(spectrum)
        fields.append(field / field.std())
    return np.stack(fields, axis=-1).astype(np.float32)


@inlined
def _mapped(frames: np.ndarray, n: int, z: float, y: float, x: float) -> tuple[float, float, float]:
    return (
        frames[n, 0, 0] * z + frames[n, 0, 1] * y + frames[n, 0, 2] * x + frames[n, 0, 3],
        frames[n, 1, 0] * z + frames[n, 1, 1] * y + frames[n, 1, 2] * x + frames[n, 1, 3],
        frames[n, 2, 0] * z + frames[n, 2, 1] * y + frames[n, 2, 2] * x + frames[n, 2, 3],
    )


@inlined
def _wrapped(index: int, period: int) -> np.uint64:
    return np.uint64(index & (period - 1))  # unsigned, so Numba need not look for negative indices


@inlined
def _noise(tile: np.ndarray, field: int, point: tuple[float, float, float]) -> float:
    i, j, k = math.floor(point[0]), math.floor(point[1]), math.floor(point[2])
    a, b, c = point[0] - i, point[1] - j, point[2] - k
    total = 0.0
    for up in range(2):
        for over in range(2):
            p, q = _wrapped(i + up, PERIOD), _wrapped(j + over, PERIOD)
            near, far = tile[p, q, _wrapped(k, PERIOD), field], tile[p, q, _wrapped(k + 1, PERIOD), field]
            total += (a if up else 1 - a) * (b if over else 1 - b) * (near + c * (far - near))
    return total


@inlined
def _lobule(lobules: np.ndarray, point: tuple[float, float, float]) -> tuple[float, float, float]:
    """For the lobule that holds the point: the distance to its wall and to its centre, and its leaning."""
    i, j, k = math.floor(point[0] - 0.5), math.floor(point[1] - 0.5), math.floor(point[2] - 0.5)
    nearest, second, leaning = 9.0, 9.0, 0.0
    for corner in range(8):
        a, b, c = i + (corner >> 2), j + (corner >> 1 & 1), k + (corner & 1)
        p, q, r = _wrapped(a, CELLS), _wrapped(b, CELLS), _wrapped(c, CELLS)
        u, v = a + lobules[p, q, r, 0] - point[0], b + lobules[p, q, r, 1] - point[1]
        w = c + lobules[p, q, r, 2] - point[2]
        squared = u * u + v * v + w * w
        leaning = lobules[p, q, r, 3] if squared < nearest else leaning
        second, nearest = min(second, max(nearest, squared)), min(nearest, squared)
    return (math.sqrt(second) - math.sqrt(nearest)) / 2, math.sqrt(nearest), leaning


@hot_loop
def draw_tissues(
    axes: tuple[np.ndarray, np.ndarray, np.ndarray], plane: np.ndarray, to_plate: np.ndarray, profile: np.ndarray,
    texture: Texture, tile: np.ndarray, values: np.ndarray, height_mm: float, width_mm: float,
    out: np.ndarray, scores: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill lines `start` to `stop` of `out` with each tissue's value, and of `scores` unless it is empty.

    `Outline.tables` gives the shape. Air, skin and what lies under it mix in a voxel of this height and width.
    """
    frames, lobules, envelope = texture.frames, texture.lobules, texture.envelope
    along_z, along_y, along_x = axes
    for line in range(start, stop):
        i, j = divmod(line, len(along_y))
        z, y = along_z[i], along_y[j]
        off_center = ((z - envelope[0, 0]) / envelope[1, 0]) ** 2 + ((y - envelope[0, 1]) / envelope[1, 1]) ** 2
        for k in range(len(along_x)):
            if plane[j, k, 0] >= FAR_OUTSIDE:
                out[i, j, k] = 0
                continue
            free_mm, extent_mm = depth_under_surface(plane, profile, z, j, k, height_mm, width_mm)
            pressed_mm = to_plate[i, j] - texture.plate_skin_mm
            filled = min(share_under(free_mm, extent_mm), share_under(to_plate[i, j], height_mm))
            beneath = min(share_under(free_mm - texture.skin_mm, extent_mm), share_under(pressed_mm, height_mm))
            skin = (filled - beneath) * values[_SKIN]
            if beneath == 0:
                out[i, j, k] = skin
                continue
            under_mm = min(free_mm, pressed_mm + texture.skin_mm)
            x = along_x[k]
            at = _mapped(frames, 0, z, y, x)
            bent = (
                z + texture.warp * _noise(tile, 0, at),
                y + texture.warp * _noise(tile, 1, at),
                x + texture.warp * _noise(tile, 2, at),
            )
            wall, from_center, leaning = _lobule(lobules, _mapped(frames, 1, bent[0], bent[1], bent[2]))
            fine = _noise(tile, 3, _mapped(frames, 3, bent[0], bent[1], bent[2]))
            score = (
                -math.sqrt(off_center + ((x - envelope[0, 2]) / envelope[1, 2]) ** 2)
                - 1.5 * max(1 - (under_mm - texture.skin_mm) / texture.fat_layer_mm, 0.0)
                + texture.coarse_weight * _noise(tile, 3, _mapped(frames, 2, bent[0], bent[1], bent[2]))
                + texture.fine_weight * fine
                + texture.lobule_weight * leaning * min(wall * 12, 1.0)
                + texture.wall_weight * (min(from_center, 0.55) - 0.5 * wall)
            )
            ligament = wall < texture.ligament_width * (1 + 0.6 * fine)
            out[i, j, k] = skin + beneath * values[_GLAND if ligament or score > texture.threshold else _ADIPOSE]
            if scores.size:
                scores[i, j, k] = 1e3 if ligament else score


@kernel
def draw_tubes(
    axes: tuple[np.ndarray, np.ndarray, np.ndarray], tubes: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Draw capsules (start, end, radius, tissue, the tissue that it replaces): ducts, vessels and the nipple."""
    for tube in tubes:
        start, step, radius = tube[:3], tube[3:6] - tube[:3], tube[6]
        length2 = (step * step).sum() + 1e-12
        low = [np.searchsorted(axes[a], min(tube[a], tube[3 + a]) - radius) for a in range(3)]
        high = [np.searchsorted(axes[a], max(tube[a], tube[3 + a]) + radius) for a in range(3)]
        for i in range(low[0], high[0]):
            for j in range(low[1], high[1]):
                for k in range(low[2], high[2]):
                    z, y, x = axes[0][i] - start[0], axes[1][j] - start[1], axes[2][k] - start[2]
                    t = min(max((z * step[0] + y * step[1] + x * step[2]) / length2, 0.0), 1.0)
                    distance2 = (z - t * step[0]) ** 2 + (y - t * step[1]) ** 2 + (x - t * step[2]) ** 2
                    was = out[i, j, k]
                    is_replaced = was < values[_ADIPOSE] if tube[8] == _AIR else was == values[int(tube[8])]
                    if distance2 < radius * radius and is_replaced:
                        out[i, j, k] = values[int(tube[7])]
