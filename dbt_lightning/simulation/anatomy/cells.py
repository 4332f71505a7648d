"""Compiled kernels for noise and for Voronoi cells (Worley 1996), from which compartments of fat are made.

They work on a `RUN` of points at a time, in single precision, without branches and with hashes in place of tables.
The compiler can then use vector instructions, which makes them several times faster.
"""

import numpy as np

from dbt_lightning._threads import specialized, vectorized

LANES = 64
RUN = np.dtype(
    [
        ("point", np.float32, (3, LANES)),  # the input, in mm
        ("offset", np.float32, (3, LANES)),  # from the corner of the lattice's cell that holds the point
        ("cell", np.uint32, (LANES,)),
        ("ranked", np.int32, (3, LANES)),  # the nearest sites: a squared distance, above six bits that say which
        ("noise", np.float32, (3, LANES)),
        ("own_draw", np.float32, (LANES,)),  # the Voronoi cell's random number, from 0 to 1
        # For each of the two nearest walls:
        ("distance", np.float32, (2, LANES)),  # in mm
        ("extent", np.float32, (2, LANES)),  # of a voxel across it, in mm
        ("draw", np.float32, (2, LANES)),  # its own random number, from 0 to 1
        ("facing", np.float32, (2, LANES)),  # the squared y component of its normal
        # For the caller:
        ("density", np.float32, (LANES,)),
        ("fullness", np.float32, (LANES,)),
        ("sheet", np.float32, (LANES,)),
        ("ligament", np.float32, (LANES,)),
    ]
)

f32, u32, i32 = np.float32, np.uint32, np.int32
ZERO, HALF, ONE = f32(0), f32(0.5), f32(1)

_STRIDES = 0x8DA6B343, 0xD8163841, 0xCB1AB31F  # large odd numbers, which number the lattice's cells


@specialized
def _cell(i: int, j: int, k: int) -> np.uint32:
    return u32(i * _STRIDES[0] + j * _STRIDES[1] + k * _STRIDES[2])


@specialized
def _hashed(cell: np.uint32) -> np.uint32:
    mixed = u32(u32(cell ^ (cell >> u32(15))) * u32(0x2C1B3C6D))
    return u32(mixed ^ (mixed >> u32(14)))


@specialized
def _uniform(bits: np.uint32, which: int) -> np.float32:
    """One of the three numbers from 0 to 1 that a hash holds."""
    return f32(i32((bits >> u32(10 * which + 2)) & u32(1023))) * f32(1 / 1024)


@specialized
def _lerp(a: np.float32, b: np.float32, share: np.float32) -> np.float32:
    return a + share * (b - a)


@specialized
def noise(cell: np.uint32, a: np.float32, b: np.float32, c: np.float32, which: int) -> np.float32:
    """One of three fields of value noise, from -1 to 1, at an offset within a cell of the lattice."""
    a, b, c = a * a * (f32(3) - a - a), b * b * (f32(3) - b - b), c * c * (f32(3) - c - c)
    below = _lerp(_noise_along(cell, 0, 0, c, which), _noise_along(cell, 0, 1, c, which), b)
    above = _lerp(_noise_along(cell, 1, 0, c, which), _noise_along(cell, 1, 1, c, which), b)
    return f32(2) * _lerp(below, above, a) - ONE


@specialized
def _noise_along(cell: np.uint32, i: int, j: int, share: np.float32, which: int) -> np.float32:
    near, far = _hashed(u32(cell + _cell(i, j, 0))), _hashed(u32(cell + _cell(i, j, 1)))
    return _lerp(_uniform(near, which), _uniform(far, which), share)


@specialized
def located(
    frame: np.ndarray, z: np.float32, y: np.float32, x: np.float32
) -> tuple[np.uint32, np.float32, np.float32, np.float32]:
    """The cell that holds a point, and the offset in it. `frame` (3, 4) is an affine map from mm to the lattice."""
    a = frame[0, 0] * z + frame[0, 1] * y + frame[0, 2] * x + frame[0, 3]
    b = frame[1, 0] * z + frame[1, 1] * y + frame[1, 2] * x + frame[1, 3]
    c = frame[2, 0] * z + frame[2, 1] * y + frame[2, 2] * x + frame[2, 3]
    i, j, k = np.floor(a), np.floor(b), np.floor(c)
    return _cell(i32(i), i32(j), i32(k)), a - i, b - j, c - k


@specialized
def _locate(run: np.void, frame: np.ndarray) -> None:
    for n in range(LANES):
        cell, a, b, c = located(frame, run["point"][0, n], run["point"][1, n], run["point"][2, n])
        run["cell"][n], run["offset"][0, n], run["offset"][1, n], run["offset"][2, n] = cell, a, b, c


def random_frame(cell_mm: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """An affine map from mm to a lattice that is turned and shifted at random, with cells of this size (z, y, x)."""
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    return np.column_stack([turn / cell_mm, rng.uniform(-300, 300, 3)]).astype(f32)


def smooth_noise(points_mm: np.ndarray, cell_mm: float | np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Three new fields of noise, from -1 to 1, at points (3, ...)."""
    points = np.array(points_mm, f32, order="C")
    _replace_by_noise(points.reshape(3, -1), random_frame(cell_mm, rng))
    return points


@vectorized
def _replace_by_noise(points: np.ndarray, frame: np.ndarray) -> None:
    for n in range(points.shape[1]):
        cell, a, b, c = located(frame, points[0, n], points[1, n], points[2, n])
        points[0, n], points[1, n] = noise(cell, a, b, c, 0), noise(cell, a, b, c, 1)
        points[2, n] = noise(cell, a, b, c, 2)


@vectorized
def find_noise(run: np.void, frame: np.ndarray) -> None:
    _locate(run, frame)
    for n in range(LANES):
        cell, a, b, c = run["cell"][n], run["offset"][0, n], run["offset"][1, n], run["offset"][2, n]
        run["noise"][0, n] = noise(cell, a, b, c, 0)
        run["noise"][1, n] = noise(cell, a, b, c, 1)
        run["noise"][2, n] = noise(cell, a, b, c, 2)


@specialized
def _site(run: np.void, n: int, neighbour: int) -> tuple[np.uint32, np.float32, np.float32, np.float32]:
    """The hash of one of the 27 cells around a point, and the vector from the point to that cell's site."""
    i, j, k = i32((neighbour >> 4 & 3) - 1), i32((neighbour >> 2 & 3) - 1), i32((neighbour & 3) - 1)
    bits = _hashed(u32(run["cell"][n] + _cell(i, j, k)))
    return (
        bits,
        _uniform(bits, 0) + f32(i) - run["offset"][0, n],
        _uniform(bits, 1) + f32(j) - run["offset"][1, n],
        _uniform(bits, 2) + f32(k) - run["offset"][2, n],
    )


@vectorized
def find_walls(run: np.void, frame: np.ndarray, height_mm: np.float32, width_mm: np.float32) -> None:
    """Describe the two walls of each point's Voronoi cell that it shares with the next nearest sites."""
    _locate(run, frame)
    ranked = run["ranked"]
    for n in range(LANES):
        ranked[0, n] = ranked[1, n] = ranked[2, n] = 2**31 - 1
    for count in range(27):
        neighbour = count // 9 << 4 | count // 3 % 3 << 2 | count % 3
        for n in range(LANES):
            _, a, b, c = _site(run, n, neighbour)
            key = i32(i32((a * a + b * b + c * c) * f32(2**21)) << 6 | neighbour)
            ranked[2, n] = min(ranked[2, n], max(ranked[1, n], key))
            ranked[1, n] = min(ranked[1, n], max(ranked[0, n], key))
            ranked[0, n] = min(ranked[0, n], key)
    for wall in range(2):
        for n in range(LANES):
            own, a, b, c = _site(run, n, ranked[0, n])
            other, p, q, r = _site(run, n, ranked[wall + 1, n])
            beyond = HALF * (p * p + q * q + r * r - a * a - b * b - c * c)
            a, b, c = p - a, q - b, r - c
            z = frame[0, 0] * a + frame[1, 0] * b + frame[2, 0] * c
            y = frame[0, 1] * a + frame[1, 1] * b + frame[2, 1] * c
            x = frame[0, 2] * a + frame[1, 2] * b + frame[2, 2] * c
            per_slope = ONE / np.sqrt(z * z + y * y + x * x + f32(1e-12))
            across = z * z * height_mm * height_mm + (y * y + x * x) * width_mm * width_mm
            run["distance"][wall, n] = beyond * per_slope
            run["extent"][wall, n] = np.sqrt(across) * per_slope + f32(1e-5)
            run["draw"][wall, n] = _uniform(_hashed(u32(own + other)), 1)
            run["own_draw"][n] = _uniform(_hashed(own), 1)
            run["facing"][wall, n] = y * y * per_slope * per_slope
