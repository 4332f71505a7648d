"""Seeded random geometries of every kind, and the closed form that projections are held to."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from dbt_lightning import Geometry

KINDS = [
    "fixed",
    "fixed_parallel",
    "turning",
    "turning_parallel",
    "flat",
    "flat_parallel",
    "general",
    "general_parallel",
]


def random_geometry(kind, seed, voxels=20):
    """Uneven angles, unequal and flipped pixel sides, an off-centre volume, and pixels 0.2 to 4 voxels wide."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    family, _, parallel = kind.partition("_")
    views = 5
    shape = rng.integers(voxels, voxels * 1.4, 3)
    voxel = 60 / shape * rng.uniform(0.9, 1.3, 3)
    center = rng.uniform(-8, 8, 3)
    pixel = voxel[1:] * [0.2, 1, 4, 0.5, 2][seed % 5] * rng.uniform(0.8, 1.25, 2) * rng.choice([-1, 1], 2)
    detector = np.clip(np.abs(130 / pixel), 3, 90).astype(int)
    if family == "flat":
        shape[1] = detector[0] = 1
    angles = rng.uniform(-0.6, 0.6, views) if family == "fixed" else [np.pi / 4, *rng.uniform(-np.pi, np.pi, views - 1)]
    turn = Rotation.from_rotvec(-np.outer(angles, [0, 1, 0]))
    if family == "general":
        turn = turn * Rotation.random(views, rng)
    source = turn.apply([rng.uniform(200, 400), rng.uniform(-30, 30), 0])
    mount = Rotation.identity(views) if family == "fixed" else turn
    middle = -0.3 * source + mount.apply([0, *rng.uniform(-4, 4, 2)]) + center
    if family == "fixed":
        middle[:, 0] = middle[0, 0]
    return Geometry.from_vectors(
        **({"ray_direction": -source} if parallel else {"source_mm": source + center}),
        detector_center_mm=middle,
        row_step_mm=mount.apply([0, pixel[0], 0]),
        col_step_mm=mount.apply([0, 0, pixel[1]]),
        detector_shape=detector,
        volume_shape=shape,
        voxel_mm=voxel,
        volume_center_mm=center,
    )


def gaussian(geometry, sigma_mm, center_mm, samples=5):
    """A Gaussian blob on the voxels, and its exact line integrals, averaged over each pixel."""
    offsets = [geometry.grid.axis_mm(axis) - center_mm[axis] for axis in range(3)]
    center = np.array(center_mm, dtype=float)
    if geometry.is_2d:
        offsets[1], center[1] = np.zeros(1), geometry.volume_center_mm[1]
    volume = np.einsum("i,j,k->ijk", *(np.exp(-(offset**2) / (2 * sigma_mm**2)) for offset in offsets))
    rows, cols = geometry.detector_shape
    within = (np.arange(samples) + 0.5) / samples - 0.5
    total = 0
    for down in [0] if geometry.is_2d else within:
        for across in within:
            origin, direction = geometry.rays(np.arange(rows) + down, np.arange(cols) + across)
            miss = np.linalg.norm(np.cross(center - origin, direction), axis=-1) / np.linalg.norm(direction, axis=-1)
            total = total + np.sqrt(2 * np.pi) * sigma_mm * np.exp(-(miss**2) / (2 * sigma_mm**2))
    exact = total / samples ** (1 if geometry.is_2d else 2)
    return torch.from_numpy(volume).float(), torch.from_numpy(exact).float()


def relative_error(found, expected):
    return float((found.double() - expected.double()).norm() / expected.double().norm())
