"""The shapes of the held-out generator, each given by its radius in every direction.

They share no construction with the training generator's. Masses are Gaussian random spheres with
straight spikes, and calcifications are convex crystals with flat faces.
"""

import math

import numpy as np

from dbt_lightning._threads import kernel
from dbt_lightning.lesion import Shape

_SPIKES = {"spiculated": ((25, 60), (0.3, 0.65)), "stellate": ((250, 450), (0.18, 0.32))}  # how many, and half how wide


class Radial:
    """A `Solid`. `radii_mm` is a table over z from -1 to 1 on the unit sphere, and the azimuth from -180° to 180°."""

    def __init__(self, radii_mm: np.ndarray, directions: np.ndarray, sample_mm: float) -> None:
        self.radii_mm, self.sample_mm = radii_mm.astype(np.float32), sample_mm
        surface = (radii_mm[..., None] * directions).reshape(-1, 3)
        self.bounds_mm = 1.1 * np.stack([surface.min(0), surface.max(0)])

    def contains(self, z: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        inside = np.zeros((len(z), len(y), len(x)), np.uint8)
        _fill(z, np.hypot(y[:, None], x) ** 2, np.arctan2(y[:, None], x) / (2 * np.pi) + 0.5, self.radii_mm, inside)
        return inside


@kernel
def _fill(heights: np.ndarray, aside2: np.ndarray, turns: np.ndarray, radii: np.ndarray, inside: np.ndarray) -> None:
    """`aside2` is each column's squared distance from the z axis, and `turns` is its azimuth, from 0 to 1."""
    rows, cols = radii.shape
    farthest2 = radii.max() ** 2
    for i in range(len(heights)):
        for j in range(aside2.shape[0]):
            for k in range(aside2.shape[1]):
                distance2 = heights[i] ** 2 + aside2[j, k]
                if distance2 < farthest2:
                    distance = math.sqrt(distance2) + 1e-12
                    row = min(int((heights[i] / distance + 1) / 2 * rows), rows - 1)
                    inside[i, j, k] = distance < radii[row, min(int(turns[j, k] * cols), cols - 1)]


def _directions(rows: int) -> np.ndarray:
    """(rows, 2 * rows, 3): unit vectors to the centres of cells of equal area."""
    z = ((np.arange(rows) + 0.5) / rows * 2 - 1)[:, None]
    azimuth = ((np.arange(2 * rows) + 0.5) / rows - 1) * np.pi
    aside = np.sqrt(1 - z**2)
    return np.stack(np.broadcast_arrays(z, aside * np.sin(azimuth), aside * np.cos(azimuth)), -1).astype(np.float32)


def _unit_vectors(count: int, rng: np.random.Generator) -> np.ndarray:
    z, azimuth = rng.uniform(-1, 1, count), rng.uniform(-np.pi, np.pi, count)
    return np.stack([z, np.sqrt(1 - z**2) * np.sin(azimuth), np.sqrt(1 - z**2) * np.cos(azimuth)]).astype(np.float32)


def radial_solid(shape: Shape, radius_mm: float, rng: np.random.Generator) -> Radial:
    directions = _directions(20 if shape == "irregular" else 160)
    if shape == "irregular":
        # Six faces of a turned box close the crystal, and the others cut its corners.
        box = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        normals = np.concatenate([box, -box, _unit_vectors(6, rng)], 1)
        distances = np.concatenate([np.tile(rng.uniform(0.65, 1.4, 3), 2), rng.uniform(0.8, 1.1, 6)])
        radii = 1 / (directions @ normals / distances).max(-1)
    else:
        wavenumber, roughness = (4.0, 0.17) if shape == "lobulated" else (2.5, 0.06)
        phases = wavenumber * directions @ _unit_vectors(24, rng) + rng.uniform(0, 2 * np.pi, 24).astype(np.float32)
        field = np.cos(phases).sum(-1)
        radii = np.exp(roughness * (field - field.mean()) / field.std())
    radii = radii * radius_mm / np.mean(radii**3) ** (1 / 3)
    if shape in _SPIKES:
        counts, widths_mm = _SPIKES[shape]
        count = rng.integers(*counts)
        lengths, half_widths = rng.uniform(0.3, 1, count) * min(2 + radius_mm, 8), rng.uniform(*widths_mm, count)
        angles = np.arccos((directions @ _unit_vectors(int(count), rng)).clip(-1, 1))
        radii = radii + (lengths * (1 - angles * radius_mm / half_widths)).max(-1).clip(0)
    return Radial(radii, directions, radius_mm / 6 if shape == "irregular" else min(radius_mm / 12, 0.15))
