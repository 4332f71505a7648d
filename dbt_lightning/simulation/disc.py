"""Acrylic discs with holes, like those of the Helsinki Tomography Challenge 2022."""

import math

import numpy as np
import torch
from scipy import ndimage

from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.phantom import Phantom

_RADIUS_MM = 35.0


class Disc(Phantom):
    """Its holes are the cells of a mosaic, separate shapes, or both.

    Lengths are signed distances, negative in a hole.
    """

    def __init__(self, seed: int | tuple[int, ...]) -> None:
        self.seed = seed
        rng = np.random.default_rng(seed)
        self.per_mm, self.hardening, self.air = rng.uniform(0.027, 0.036), rng.uniform(0.1, 1.6), rng.uniform(0, 0.025)

    def harden(self, line_integrals: torch.Tensor) -> torch.Tensor:
        """Short paths attenuate more per mm, the diameter keeps its value, and air reads a little above 0."""
        diameter = 2 * _RADIUS_MM * self.per_mm
        return self.air + diameter * (self.hardening * line_integrals / diameter).log1p() / math.log1p(self.hardening)

    def background(self, grid: Grid) -> np.ndarray:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed).spawn(1)[0])
        center, radius = rng.normal(0, 0.8, 2).clip(-2, 2), _RADIUS_MM + rng.uniform(-0.5, 0.3)
        z, x = (grid.axis_mm(axis) - grid.center_mm[axis] for axis in (0, 2))
        points = ((z - center[0])[:, None] + 1j * (x - center[1])).astype(np.complex64)
        under_rim = radius - np.abs(points)
        points = points * np.complex64(np.exp(2j * np.pi * rng.random())) + _warp(points, rng)
        holes = _mosaic(points, rng) if rng.random() < 0.3 else _shapes(points, rng)
        solid = np.minimum(_smooth_max(holes, rng.uniform(1.5, 5) - under_rim, 1.5), under_rim)
        share = np.clip(0.5 + solid / grid.voxel_mm[2], 0, 1).astype(np.float32)
        return np.repeat(self.per_mm * share[:, None], grid.shape[1], 1)


def _smooth_max(a: np.ndarray, b: np.ndarray, rounding_mm: float) -> np.ndarray:
    return np.maximum(a, b) + np.maximum(rounding_mm - np.abs(a - b), 0) ** 2 / (4 * rounding_mm)


def _warp(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A smooth displacement, which bends straight edges. A third of the discs have almost none."""
    spacing = rng.uniform(3, 9)
    size = 0.13 * spacing * max(rng.uniform(-0.5, 1), 0.02)
    knots = size * (rng.normal(size=(40, 40)) + 1j * rng.normal(size=(40, 40)))
    fine = ndimage.zoom(knots, 2, order=2)
    return ndimage.map_coordinates(fine, [2 * part / spacing + 40 for part in (points.real, points.imag)], order=1)


def _scattered(count: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the disc, each the farthest of a few from those before it."""
    chosen, tries = np.empty(0, complex), rng.integers(2, 12)
    for _ in range(count):
        options = 29 * np.sqrt(rng.random(tries)) * np.exp(2j * np.pi * rng.random(tries))
        room = np.minimum(np.abs(options[:, None] - chosen).min(1, initial=99), 2 * (_RADIUS_MM - np.abs(options)))
        chosen = np.append(chosen, options[room.argmax()])
    return chosen


def _mosaic(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Voronoi cells with rounded corners, between walls of 0.8 to 6 mm."""
    sites = _scattered(int(rng.integers(3, 24)), rng).astype(np.complex64)
    nearest = np.abs(points[..., None] - sites).argmin(-1)
    wall, rounding, open_share = math.exp(rng.uniform(-0.2, 1.8)), rng.uniform(0.3, 5), rng.uniform(0.5, 1.3)
    result = np.full(points.shape, 9, np.float32)
    for index in np.flatnonzero(rng.random(len(sites)) < open_share):
        cell, others = nearest == index, np.delete(sites, index) - sites[index]
        edges = ((points[cell] - sites[index])[:, None] * (others / np.abs(others)).conj()).real - np.abs(others) / 2
        second, first = np.sort(edges, 1)[:, -2:].T
        result[cell] = _smooth_max(first, second, rounding) + wall / 2
    return result


def _shapes(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Separate holes of one or a few kinds. Each keeps a wall's distance from those before it."""
    count = int(rng.triangular(1, 7, 22))
    sites, kinds = _scattered(count, rng), rng.integers(6, size=rng.choice([1, 1, 2, 4]))
    wall, fullness = rng.uniform(1, 4), rng.uniform(0.55, 1.25)
    result = np.full(points.shape, 9, np.float32)
    for index, site in enumerate(sites):
        room = np.abs(np.delete(sites, index) - site).min(initial=2 * (_RADIUS_MM - abs(site)) + 4)
        size = float(np.clip(fullness * rng.uniform(0.8, 1.2) * min(room, 2.4 * (_RADIUS_MM - abs(site))) / 2, 1.5, 18))
        near = np.abs(points - np.complex64(site)) < 1.8 * size + 6
        local = (points[near] - site) * np.exp(2j * np.pi * rng.random())
        hole = _smooth_max(_shape(local, size, rng.choice(kinds), rng), wall - result[near], 1)
        result[near] = np.minimum(result[near], hole)
    return result


def _shape(points: np.ndarray, size: float, kind: int, rng: np.random.Generator) -> np.ndarray:
    u, v, aspect, rounding = points.real, points.imag, rng.uniform(0.45, 1), rng.uniform(0.05, 0.6) * size
    if kind == 0:  # a circle or an ellipse
        aspect = min(1.3 * aspect, 1)
        return (np.hypot(u, v / aspect) - size) * aspect
    if kind == 1:  # a lobed blob
        angle, lobes = np.angle(points), rng.uniform(0.05, 0.35)
        waves = sum(rng.normal(0, lobes / k**0.7) * np.cos(k * angle + rng.uniform(0, 7)) for k in range(2, 7))
        return 0.8 * (np.abs(points) - 0.85 * size * (1 + waves))
    if kind == 2:  # a rectangle
        return _smooth_max(np.abs(u) - 0.9 * size, np.abs(v) - 0.9 * size * aspect ** rng.uniform(0, 2), rounding)
    if kind == 3:  # a polygon
        sides, result = rng.integers(3, 7), np.abs(points) - 1.5 * size
        for angle in 2 * np.pi * (np.arange(sides) + rng.normal(0, 0.12, sides)) / sides:
            edge = u * np.cos(angle) + v * np.sin(angle) - size * np.cos(np.pi / sides) * rng.uniform(0.8, 1.3)
            result = _smooth_max(result, edge, rounding)
        return result
    if kind == 4:  # arms from a centre: a bar, a bend, a fork or a cross
        arms = rng.integers(2, 6)
        angles = 2 * np.pi * (np.arange(arms) + rng.choice([0, 0.2]) * rng.normal(size=arms)) / arms
        starts, ends = np.zeros(arms), size * np.exp(1j * angles)
    else:  # a winding slot
        path = np.cumsum(np.exp(1j * np.cumsum(rng.normal(rng.normal(0, 0.5), 0.6, 7))))
        path = (path - path.mean()) * 1.1 * size / np.abs(path - path.mean()).max()
        starts, ends = path[:-1], path[1:]
    offsets, steps = points[:, None] - starts, ends - starts
    along = np.clip((offsets / steps).real, 0, 1)
    return np.abs(offsets - along * steps).min(1) - max(size * rng.uniform(0.15, 0.42), 0.7)
