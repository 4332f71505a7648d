"""What a fan-beam scan says about a disc of one material: its outline, and how much of each ray lies in holes.

Images here are (batch, z, x) on a fixed square about the volume's centre, turned so that the middle of the arc is at 0
degrees. So the edges that the scan misses always lie the same way.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.scan import Scan

SIDE = 128
VOXEL_MM = 0.6

_FIELD_MM = 37.0  # no hole lies farther from the centre
_RIM_MM = 0.8  # or nearer to the outline
_EDGE_PATH_MM = 8.0  # the path through the rim at which the outline is read off
_PHOTONS = 240_000  # in air, for a ray as wide as a voxel, at two views a degree
_MODEL_ERROR_MM = 0.2


@dataclass(frozen=True)
class Beam:
    """A path of L mm reads `air + per_mm * log(1 + hardening_per_mm * L) / hardening_per_mm`, before the glare.

    The detector spreads the share `glare` of its signal over a Gaussian of `glare_mm`.
    """

    per_mm: float
    hardening_per_mm: float
    air: float
    glare: float
    glare_mm: float

    def paths_mm(self, scan: Scan) -> Tensor:
        """The length of material along each ray."""
        cols = scan.geometry.detector_shape[1]
        frequency = torch.fft.rfftfreq(2 * cols, scan.geometry.pixel_mm[1]).to(scan.projections)
        gain = 1 - self.glare + self.glare * torch.exp(-2 * (math.pi * self.glare_mm * frequency) ** 2)
        passed = (self.air - scan.projections).exp()
        passed = torch.fft.irfft(torch.fft.rfft(torch.cat([passed, passed.flip(-1)], -1)) / gain)[..., :cols]
        return (-passed.clamp(min=1e-3).log() * self.hardening_per_mm / self.per_mm).expm1() / self.hardening_per_mm

    def noise_mm(self, paths_mm: Tensor) -> Tensor:
        grown = 1 + self.hardening_per_mm * paths_mm.clamp(min=0)
        return grown ** (1 + self.per_mm / self.hardening_per_mm / 2) / (self.per_mm * math.sqrt(_PHOTONS))


def _lines(geometry: Geometry) -> Tensor:
    """(view, col, 3): each ray as (a, b, c), so that a z + b x - c is the distance from it, about the centre."""
    origins, directions = (v[:, 0, :, ::2] for v in geometry.rays([0], np.arange(geometry.detector_shape[1])))
    normals = directions[..., ::-1] * (1, -1) / np.linalg.norm(directions, axis=-1, keepdims=True)
    offsets = (normals * (origins - geometry.volume_center_mm[::2])).sum(-1, keepdims=True)
    return torch.from_numpy(np.concatenate([normals, offsets], -1))


def fit_outline(paths_mm: Tensor, geometry: Geometry) -> tuple[Tensor, Tensor]:
    """The circle (batch, 3) as z, x and radius about the volume's centre, and how far its edges miss it, in mm.

    Each view gives two rays at a known depth under the outline, which makes the circle a linear least-squares fit.
    """
    lines, squares = _lines(geometry), paths_mm.double().clamp(min=0) ** 2  # a chord's square is linear in depth
    inside, cols = squares > _EDGE_PATH_MM**2, squares.shape[-1]
    if not inside.any(-1).all() or inside[..., [0, -1]].any():
        raise InputError(
            "DiscNet needs a whole disc in every view, with air on both sides, and this scan shows none. "
            "Check that it holds line integrals, or use a method for any object, such as model=tv."
        )
    views, edges = torch.arange(geometry.views), []
    for inner, outward in ((inside.int().argmax(-1), -1), (cols - 1 - inside.flip(-1).int().argmax(-1), 1)):
        high, low = (squares.gather(-1, index[..., None]) for index in (inner, inner + outward))
        edges.append(lines[views, inner].lerp(lines[views, inner + outward], (high - _EDGE_PATH_MM**2) / (high - low)))
    found = torch.cat(edges, 1)
    side = (edges[1] - edges[0])[..., 2:].sign()
    design = torch.cat([found[..., :2], torch.cat([-side, side], 1)], -1)
    circle = torch.linalg.lstsq(design, found[..., 2:], driver="gelsd").solution
    miss = (design @ circle - found[..., 2:]).square().mean((1, 2)).sqrt()
    circle[:, 2] = (circle[:, 2] ** 2 + _EDGE_PATH_MM**2 / 4).sqrt()
    return circle[..., 0].to(paths_mm), miss


def depth_under(circle: Tensor, z: Tensor, x: Tensor) -> Tensor:
    """(batch, z, x): how far points lie inside each circle, in mm."""
    center_z, center_x, radius = circle.T[..., None, None]
    return radius - torch.hypot(z - center_z, x - center_x)


@lru_cache(maxsize=8)
def _matrices(geometry: Geometry, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The projection from the fixed square, and its transpose, by each voxel's trapezoid shadow.

    On so small a grid, and for a batch, a stored matrix is several times quicker than `Projector`.
    """
    axis = (np.arange(SIDE) - (SIDE - 1) / 2) * VOXEL_MM
    voxels = np.flatnonzero(np.hypot(axis[:, None], axis) < _FIELD_MM)
    points = np.stack([axis[voxels // SIDE], axis[voxels % SIDE], -np.ones(len(voxels))], -1)
    cols, blocks = geometry.detector_shape[1], []
    for lines in _lines(geometry).numpy():
        nearest, slope = np.full(len(points), cols // 2), points @ (lines[cols // 2] - lines[cols // 2 - 1])
        for _ in range(3):  # Newton's steps to the ray through each voxel
            nearest = (nearest - np.einsum("pk,pk->p", points, lines[nearest]) / slope).round().astype(int)
            nearest = nearest.clip(1, cols - 2)
        col = nearest[:, None] + np.arange(-1, 2)
        distance = np.einsum("pk,ptk->pt", points, lines[col])
        width = np.abs(distance[:, 2:] - distance[:, :1]) / 2
        a, b = np.maximum(np.abs(lines[col, :2]) * VOXEL_MM, 1e-3).transpose(2, 0, 1) / 2
        corners = [(i * j * k, i * a + j * b + k * width / 2) for i in (-1, 1) for j in (-1, 1) for k in (-1, 1)]
        share = sum(sign * np.maximum(distance + at, 0) ** 2 for sign, at in corners) / (8 * a * b)
        row, tap = np.nonzero(share > 1e-4)
        lengths = (share * VOXEL_MM**2 / width)[row, tap]
        blocks.append(sparse.csr_array((lengths, (col[row, tap], voxels[row])), (cols, SIDE**2)))
    matrix = sparse.vstack(blocks, "csr")
    with warnings.catch_warnings(), torch.inference_mode(False):
        warnings.filterwarnings("ignore", "Sparse")
        forward, back = (
            torch.sparse_csr_tensor(
                torch.from_numpy(m.indptr).int(),
                torch.from_numpy(m.indices).int(),
                torch.from_numpy(m.data).to(dtype),
                m.shape,
                check_invariants=False,
            )
            for m in (matrix, matrix.T.tocsr())
        )
    return forward, back


class DiscRays:
    """Scans of one geometry, as a linear problem in the share of each voxel that is hole."""

    def __init__(self, scan: Scan, beam: Beam) -> None:
        geometry = scan.geometry
        middle = np.angle(np.exp(1j * np.radians(geometry.angles_deg)).sum())
        self.angle, self.arc_deg = float(middle), geometry.arc_deg
        upright = geometry.turned(-math.degrees(self.angle))
        upright = replace(upright, vectors=upright.vectors.round(5) + 0.0)  # so that all starts share one matrix
        paths = beam.paths_mm(scan).reshape(-1, *geometry.projection_shape)
        self.circle, self.outline_miss_mm = fit_outline(paths[:, :, 0], upright)
        ray_mm = float(_lines(upright)[0, :, 2].diff().abs().median())
        binned = Scan(paths, upright).with_binned_detector(max(round(VOXEL_MM / ray_mm), 1))
        self.geometry, self.paths_mm = binned.geometry, binned.projections[:, :, 0]
        self._forward, self._back = _matrices(self.geometry, paths.dtype)

        lines = _lines(self.geometry).to(paths)
        offsets = torch.einsum("vck,bk->bvc", lines[..., :2], self.circle[:, :2]) - lines[..., 2]
        # A chord, averaged over the ray's width, is the difference of two areas.
        radius, half = self.circle[:, 2, None, None], ray_mm * self.geometry.pixel_mm[1] / geometry.pixel_mm[1] / 2
        low, high = (((offsets + shift) / radius).clamp(-1, 1) for shift in (-half, half))
        low, high = (s * (1 - s**2).sqrt() + s.asin() for s in (low, high))
        self.in_holes_mm = (high - low) * radius**2 / (2 * half) - self.paths_mm
        axis = (torch.arange(SIDE).to(paths) - (SIDE - 1) / 2) * VOXEL_MM
        self.interior = (depth_under(self.circle, axis[:, None], axis) > _RIM_MM).to(paths)
        self._across = offsets / 30
        self._along = torch.from_numpy(self.geometry.angles_deg / 30).to(paths)[:, None]
        # Denser views count for no more, since what limits them is the model's error and not their noise.
        self._density = self.geometry.views / max(self.arc_deg, 1) / 2
        self._weight = ((beam.noise_mm(self.paths_mm) ** 2 + _MODEL_ERROR_MM**2) * self._density).rsqrt()
        self._weight *= offsets.abs() < radius - _RIM_MM

    def project(self, images: Tensor) -> Tensor:
        return (self._forward @ images.flatten(1).T.contiguous()).T.contiguous().view_as(self.paths_mm)

    def backproject(self, values: Tensor) -> Tensor:
        return (self._back @ values.flatten(1).T.contiguous()).T.contiguous().view(-1, SIDE, SIDE)

    def even_holes(self) -> Tensor:
        """The same share of holes everywhere, as much as the scan shows."""
        share = self.in_holes_mm.sum((1, 2)) / self.project(self.interior).sum((1, 2))
        return share.clamp(0.02, 0.9)[:, None, None].expand_as(self.interior)

    def _forgiving(self, paths_mm: Tensor) -> Callable[[Tensor], Tensor]:
        """What takes from a misfit the few smooth errors of a beam that is not quite the calibrated one."""
        path, along, across = paths_mm / 50, self._along, self._across
        drifts = [0.2 * path**2 * term for term in (along, across, along**2, along * across, across**2)]
        errors_mm = torch.stack([torch.full_like(path, 0.1), 0.8 * path, 0.6 * path**2, *drifts], 1)
        errors = (errors_mm * self._weight[:, None]).flatten(2)
        squares, mixes = torch.linalg.eigh(errors.double() @ errors.double().mT)
        root = (1 + squares[..., None]).sqrt()
        modes = (mixes.mT * (root * (1 + root)).rsqrt()).to(errors) @ errors

        def forgiven(values: Tensor) -> Tensor:
            flat = values.flatten(1)[:, None]
            return flat.baddbmm((modes * flat).sum(-1)[:, None], modes, alpha=-1).view_as(values)

        return forgiven

    def misfit(self, holes: Tensor) -> Tensor:
        """(batch,): the root mean square of what these holes leave unexplained, in standard deviations."""
        missing = self.in_holes_mm - self.project(holes)
        left = self._forgiving(self.paths_mm + missing)(missing * self._weight)
        return (left.square().sum((1, 2)) * self._density / (self._weight > 0).sum((1, 2))).sqrt()

    def gain(self, holes: Tensor) -> Tensor:
        """(batch,): the measured paths over those through a disc with these holes."""
        expected = self.paths_mm + self.in_holes_mm - self.project(holes)
        return self.paths_mm.sum((1, 2)) / expected.sum((1, 2))

    def pull(self, holes: Tensor, variance: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """(I + Aᵀ N⁻¹ A V)⁻¹ Aᵀ N⁻¹ (y - A holes) by conjugate gradients, and its right-hand side.

        Times the variance V, the first is the change that the data ask of a Gaussian guess. It falls on the voxels that
        are still in doubt, and so reaches edges that no ray touches. N⁻¹ holds a mild ramp filter, for quick progress.
        """
        cols = self.paths_mm.shape[-1]
        length = 32 * math.ceil(cols / 32)
        frequency = torch.fft.rfftfreq(length, VOXEL_MM).to(holes)
        gain = ((frequency + 0.02) / 0.2) ** 0.7 * torch.exp(-((2 * frequency) ** 2))
        missing = self.in_holes_mm - self.project(holes)
        forgiven = self._forgiving(self.paths_mm + missing)

        def gathered(values_mm: Tensor) -> Tensor:
            spectrum = torch.fft.rfft(forgiven(values_mm * self._weight), length) * gain
            return self.backproject(forgiven(torch.fft.irfft(spectrum, length)[..., :cols]) * self._weight)

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum((1, 2), keepdim=True).clamp(min=1e-20)

        first = residual = direction = gathered(missing)
        energy, total = dot(residual, variance * residual), torch.zeros_like(holes)
        for _ in range(steps):
            change = variance * direction
            mapped = direction + gathered(self.project(change))
            stride = energy / dot(change, mapped)
            total, residual = total.addcmul(stride, direction), residual.addcmul(stride, mapped, value=-1)
            before, energy = energy, dot(residual, variance * residual)
            direction = residual.addcmul(energy / before, direction)
        return total, first

    def from_grid(self, images: Tensor, geometry: Geometry) -> Tensor:
        """Means over the square's voxels of images (batch, z, x) on a geometry's grid."""
        axis = (torch.arange(2 * SIDE).to(images) - SIDE + 0.5) * VOXEL_MM / 2
        z, x = _turned(axis[:, None], axis, self.angle)
        depth, _, width = geometry.grid.size_mm / 2
        return functional.avg_pool2d(_sampled(images, z / depth, x / width, "bilinear"), 2)

    def to_grid(self, holes: Tensor, geometry: Geometry, outline_mm: float = 0.0) -> Tensor:
        """(batch, z, x): the share of each of a geometry's voxels that is solid, in a disc wider by `outline_mm`."""
        z, x = (torch.from_numpy(geometry.grid.axis_mm(n) - geometry.volume_center_mm[n]).to(holes) for n in (0, 2))
        z, x = _turned(z[:, None], x, -self.angle)
        half = SIDE * VOXEL_MM / 2
        disc = (0.5 + (depth_under(self.circle, z, x) + outline_mm) / geometry.voxel_mm[2]).clamp(0, 1)
        return disc * (1 - _sampled(holes, z / half, x / half, "bicubic").clamp(0, 1))


def _turned(z: Tensor, x: Tensor, angle: float) -> tuple[Tensor, Tensor]:
    """Points, turned as a source turns by `angle` radians."""
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * z - sin * x, sin * z + cos * x


def _sampled(images: Tensor, z: Tensor, x: Tensor, mode: str) -> Tensor:
    return functional.grid_sample(images[None], torch.stack([x, z], -1)[None], mode, align_corners=False)[0]
