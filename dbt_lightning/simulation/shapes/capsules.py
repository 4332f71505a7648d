"""The shapes of the training generator, which are unions of balls and tapering capsules."""

import math
from collections.abc import Iterator

import numpy as np

from dbt_lightning._threads import kernel
from dbt_lightning.lesion import Shape

_FINEST_MM, _COARSEST_MM = 0.008, 0.16  # between the points at which a shape is sampled


class Capsules:
    """A `Solid`. Each row of `capsules` has a start (z, y, x), an end, and the radii at both."""

    def __init__(self, capsules: np.ndarray, sample_mm: float) -> None:
        self.capsules, self.sample_mm = capsules, float(np.clip(sample_mm, _FINEST_MM, _COARSEST_MM))
        ends, radii = capsules[:, :6].reshape(-1, 3), capsules[:, 6:].reshape(-1, 1)
        self.bounds_mm = np.stack([(ends - radii).min(0), (ends + radii).max(0)])

    def contains(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        inside = np.zeros((len(z), len(y), len(x)), np.uint8)
        _fill((z, y, x), self.capsules, inside)
        return inside


@kernel
def _fill(axes: tuple[np.ndarray, np.ndarray, np.ndarray], capsules: np.ndarray, inside: np.ndarray) -> None:
    for capsule in capsules:
        start, step, widest = capsule[:3], capsule[3:6] - capsule[:3], max(capsule[6], capsule[7])
        per_length2 = 1 / ((step * step).sum() + 1e-12)
        low = [np.searchsorted(axes[a], min(capsule[a], capsule[3 + a]) - widest) for a in range(3)]
        high = [np.searchsorted(axes[a], max(capsule[a], capsule[3 + a]) + widest) for a in range(3)]
        for i in range(low[0], high[0]):
            for j in range(low[1], high[1]):
                z, y = axes[0][i] - start[0], axes[1][j] - start[1]
                for k in range(low[2], high[2]):
                    x = axes[2][k] - start[2]
                    t = min(max((z * step[0] + y * step[1] + x * step[2]) * per_length2, 0.0), 1.0)
                    distance2 = (z - t * step[0]) ** 2 + (y - t * step[1]) ** 2 + (x - t * step[2]) ** 2
                    if distance2 < (capsule[6] + t * (capsule[7] - capsule[6])) ** 2:
                        inside[i, j, k] = 1


def capsule_solid(shape: Shape, radius_mm: float, rng: np.random.Generator) -> Capsules:
    if shape in ("linear", "branching"):
        width_mm = rng.uniform(0.07, 0.22)
        return Capsules(_duct_cast(radius_mm, width_mm, shape == "branching", rng), width_mm / 3)
    if shape == "vascular":
        return Capsules(_calcified_artery(radius_mm, rng), 0.05)
    if shape == "clip":
        return Capsules(_clip(radius_mm, rng), 0.05)
    if shape == "irregular":
        return Capsules(radius_mm * _of_unit_volume(_grain(rng)), radius_mm / 6)
    if shape == "distortion":
        return Capsules(np.concatenate(list(_converging_strands(radius_mm, rng))), 0.12)
    if shape == "asymmetry":
        return Capsules(_island_of_gland(radius_mm, rng), 0.16)
    # A round mass has many low bumps, and a lobulated one has a few large lobes.
    lobes, reach, sizes = (rng.integers(3, 8), 0.7, (0.45, 0.75)) if shape == "lobulated" else (16, 0.35, (0.55, 0.72))
    centers = np.concatenate([np.zeros((1, 3)), reach * random_directions(int(lobes), rng)])
    body = radius_mm * _of_unit_volume(_balls(centers, np.append(0.85, rng.uniform(*sizes, lobes))))
    if shape == "spiculated":
        return Capsules(np.concatenate([body, *_spicules(radius_mm, rng)]), 0.12)
    if shape == "stellate":
        return Capsules(np.concatenate([body, *_fine_spicules(radius_mm, rng)]), 0.1)
    return Capsules(body, radius_mm / 12)


def random_directions(count: int, rng: np.random.Generator, flattening: float = 1.0) -> np.ndarray:
    """Unit vectors (count, 3). A `flattening` under 1 favours the slices' plane, as compression does."""
    vectors = rng.standard_normal((count, 3)) * (flattening, 1, 1)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def random_path(
    start: np.ndarray, direction: np.ndarray, length_mm: float, steps: int, bend: float, rng: np.random.Generator
) -> np.ndarray:
    """Points (steps + 1, 3) along a curve, whose direction changes by about `bend` radians from end to end."""
    headings = direction + np.cumsum(rng.normal(0, bend / math.sqrt(steps), (steps, 3)) * (0.5, 1, 1), 0)
    moves = headings / np.linalg.norm(headings, axis=1, keepdims=True) * length_mm / steps
    return np.asarray(start + np.concatenate([np.zeros((1, 3)), np.cumsum(moves, 0)]))


def _balls(centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.column_stack([centers, centers, radii, radii])


def _along(points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    return np.column_stack([points[:-1], points[1:], radii[:-1], radii[1:]])


def _of_unit_volume(capsules: np.ndarray) -> np.ndarray:
    """Moved and scaled, to have the centroid and the volume of the unit ball."""
    solid, count = Capsules(capsules, 1), 24
    low, high = solid.bounds_mm
    points = low + (np.arange(count)[:, None] + 0.5) / count * (high - low)
    inside = np.argwhere(solid.contains(*np.ascontiguousarray(points.T)))
    centroid = low + (inside.mean(0) + 0.5) / count * (high - low)
    radius = (len(inside) * np.prod((high - low) / count) * 3 / (4 * np.pi)) ** (1 / 3)
    return np.asarray((capsules - np.concatenate([centroid, centroid, (0, 0)])) / radius)


def _grain(rng: np.random.Generator) -> np.ndarray:
    """A ball with a few stubs that reach out of it, from nearly round to comma-shaped."""
    count = rng.integers(2, 6)
    tips = random_directions(int(count), rng) * rng.uniform(0.3, 1.5, (count, 1)) * rng.uniform(0.4, 1)
    radii = rng.uniform(0.6, 0.9, count), rng.uniform(0.3, 0.7, count)
    return np.column_stack([np.zeros((count, 3)), tips, *radii])


def _spicules(radius_mm: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    for direction in random_directions(int(rng.integers(14, 45)), rng, 0.6):
        length_mm = 0.3 * radius_mm + rng.uniform(0.35, 1) * min(1.5 + radius_mm, 9)
        points = random_path(0.7 * radius_mm * direction, direction, length_mm, 5, 0.25, rng)
        yield _along(points, np.linspace(rng.uniform(0.2, 0.5) + 0.02 * radius_mm, 0.07, 6))


def _fine_spicules(radius_mm: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Most are short, and they come in tufts."""
    tufts = random_directions(int(rng.integers(80, 160)), rng, 0.45)
    for direction in rng.choice(tufts, rng.integers(400, 800)):
        direction = direction + rng.normal(0, 0.12, 3) * (0.5, 1, 1)
        length_mm = 0.4 * radius_mm + (0.15 + 0.85 * rng.random() ** 2) * min(2 + radius_mm, 8)
        points = random_path(0.7 * radius_mm * direction, direction, length_mm, 4, 0.2, rng)
        yield _along(points, np.linspace(rng.uniform(0.15, 0.36), 0.05, 5))


def _converging_strands(radius_mm: float, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """They radiate from a point, and stop short of it, so that there is no mass."""
    for direction in random_directions(int(rng.integers(40, 100)), rng, 0.25):
        start, end = radius_mm * rng.uniform((0.05, 0.55), (0.25, 1))
        points = random_path(start * direction, direction, end - start, 6, 0.2, rng)
        yield _along(points, rng.uniform(0.14, 0.36) * np.array([0.6, 1, 1, 0.9, 0.7, 0.5, 0.3]))


def _island_of_gland(radius_mm: float, rng: np.random.Generator) -> np.ndarray:
    """Strands with fat between them, which thin out toward a border that is nowhere convex."""
    count = int(np.clip(0.27 * radius_mm**3, 20, 3000))
    lobes = 0.7 * radius_mm * random_directions(6, rng, 0.3)
    scatter = rng.normal(0, 0.17 * radius_mm, (count, 3)) * (0.6, 1, 1)
    middles = rng.choice(lobes, count) * rng.random((count, 1)) ** 0.6 + scatter
    steps = np.add(random_directions(count, rng, 0.4), (0, 0.8, 0)) * min(1.6, 0.15 * radius_mm)
    widths = rng.uniform(0.2, 0.9, (count, 2)) * (1.3 - np.linalg.norm(middles, axis=1, keepdims=True) / radius_mm)
    return np.column_stack([middles - steps, middles + steps, widths.clip(0.1)])


def _duct_cast(half_length_mm: float, width_mm: float, branches: bool, rng: np.random.Generator) -> np.ndarray:
    """Calcium that fills a stretch of a duct, with an uneven width."""
    direction = random_directions(1, rng, 0.35)[0]
    paths = [random_path(-half_length_mm * direction, direction, 2 * half_length_mm, 8, 0.4, rng)]
    for _ in range(rng.integers(1, 3) * branches):
        aside = direction + 1.1 * random_directions(1, rng, 0.35)[0]
        paths.append(random_path(paths[0][rng.integers(2, 6)], aside, half_length_mm, 4, 0.3, rng))
    return np.concatenate([_along(points, width_mm * rng.uniform(0.65, 1.35, len(points))) for points in paths])


def _calcified_artery(half_length_mm: float, rng: np.random.Generator) -> np.ndarray:
    """Patchy plaques in the wall of a winding tube. Seen from above, they are two parallel lines."""
    direction, steps = random_directions(1, rng, 0.2)[0], max(round(2 * half_length_mm / 0.7), 2)
    path = random_path(-half_length_mm * direction, direction, 2 * half_length_mm, steps, 0.35, rng)
    tangents = np.gradient(path, axis=0)
    sideways = np.cross(tangents, (1, 0, 0))
    frame = np.stack([sideways, np.cross(tangents, sideways)])
    frame *= rng.uniform(0.4, 1.0) / np.linalg.norm(frame, axis=-1, keepdims=True)
    wall = np.full(steps + 1, rng.uniform(0.06, 0.11))
    turns = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    plaques = np.stack([_along(path + math.cos(turn) * frame[0] + math.sin(turn) * frame[1], wall) for turn in turns])
    calcified = rng.random((len(turns), steps)) < rng.uniform(0.3, 1, steps)
    calcified[0, steps // 2] = True
    return np.asarray(plaques[calcified])


def _clip(half_length_mm: float, rng: np.random.Generator) -> np.ndarray:
    """A biopsy marker: a wire bent into a loop with crossed ends, or wound into a coil."""
    t = np.linspace(-1, 1, 25)
    if rng.random() < 0.5:
        points = np.stack([2 * t**2 - 1, 1.3 * t * (t**2 - 0.6), 0.1 * t], 1)
    else:
        points = np.stack([t, 0.35 * np.cos(3 * np.pi * t), 0.35 * np.sin(3 * np.pi * t)], 1)
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    return _along(half_length_mm * points @ turn, np.full(len(t), rng.uniform(0.13, 0.22)))
