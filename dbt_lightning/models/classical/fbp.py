"""Filtered backprojection: FDK on an orbit, and the tomosynthesis filters on a limited arc."""

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.correction.field.detector_layout import unrolled, upright
from dbt_lightning.geometry import Geometry
from dbt_lightning.geometry.orbit import Orbit, steps_and_gaps
from dbt_lightning.models.base import Reconstructor, require_positive
from dbt_lightning.models.classical import redundancy
from dbt_lightning.models.progress import counted
from dbt_lightning.models.weights import reciprocal
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

Window = Literal["auto", "ramp", "shepp-logan", "cosine", "hamming", "hann"]

_WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # of the frequency, as a share of the cutoff
    "ramp": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}
_CHUNK_PIXELS = 2**23
_STRAIGHT = 0.2  # the sine by which the filter may miss the travel on a limited arc


class FBP(Reconstructor):
    """A ramp filter along the tube's travel, and a weighted backprojection. It is differentiable.

    On an orbit this is FDK (Feldkamp, Davis and Kress 1984), with smooth redundancy weights for a short scan or an
    offset detector, and it refuses a path that its formula does not cover. On a limited arc it adds the slice-thickness
    filter of Mertelmeier et al. (2006), divides by each voxel's coverage, and has no absolute scale.

    Args:
        window: the apodisation. `auto` is the plain ramp on an orbit and `hann` on a limited arc.
        cutoff: where the window ends, as a share of the detector's Nyquist frequency.
        slice_cutoff: where the slice-thickness filter ends, as a share of the slices' Nyquist frequency.
    """

    tunable: ClassVar = {"cutoff": (0.1, 9)}
    fits_the_data = False
    volumes_held, scans_held = 4.0, 2.0

    def __init__(self, window: Window = "auto", cutoff: float = 1.0, slice_cutoff: float = 2.0) -> None:
        super().__init__()
        require_positive(cutoff=cutoff, slice_cutoff=slice_cutoff)
        self.window, self.cutoff, self.slice_cutoff = window, cutoff, slice_cutoff

    def has_absolute_scale(self, geometry: Geometry) -> bool:
        return geometry.is_ct

    def check(self, geometry: Geometry) -> None:
        if geometry.is_ct:
            redundancy.check_path(geometry)
        else:
            _skewed_travel(geometry)

    def forward(self, scan: Scan, projector: Projector) -> Tensor:
        mask = scan.thickness_mask()
        if not scan.projections.numel():
            return projector.adjoint(scan.projections)
        scan = Scan(scan.projections, projector.geometry)
        method = self._on_orbit if scan.geometry.is_ct else self._on_limited_arc
        return method(scan, projector) * mask

    def _on_orbit(self, scan: Scan, projector: Projector) -> Tensor:
        scan = redundancy.prepared(scan)
        orbit, data = Orbit(scan.geometry), scan.projections
        added = redundancy.mirrored_columns(orbit)
        geometry = scan.geometry.select_cols(-added[0], data.shape[-1] + added[1])
        shares = np.pad(redundancy.shares(orbit) * orbit.steps[:, None], ((0, 0), added))[:, None]
        # In 2D the transpose weighs by 1/distance, and FBP needs its square. So each view is weighed by itself.
        one_by_one = geometry.is_2d and not geometry.parallel
        volume = data.new_zeros(())
        for views, part in _chunks(geometry, projector, one_by_one):
            weights = _weights(part.geometry, orbit.angles[views], shares[views], orbit.radii_mm.mean())
            before, after = (torch.from_numpy(weight).to(data) for weight in weights)
            filtered = self._filter(functional.pad(data[..., views, :, :], added) * before, geometry, None)
            smeared = part.adjoint(filtered * after)
            volume = volume + (smeared * _magnification(part.geometry).to(data) if one_by_one else smeared)
        return volume

    def _on_limited_arc(self, scan: Scan, projector: Projector) -> Tensor:
        geometry, inside = scan.geometry, None
        angles = np.radians(geometry.angles_deg)
        radius = np.linalg.norm(geometry.source_mm[:, ::2] - geometry.volume_center_mm[::2], axis=1).mean()
        steps, tilts = steps_and_gaps(angles)[0], np.abs(np.sin(angles - np.angle(np.exp(1j * angles).mean())))
        if (travel := _skewed_travel(geometry)) is not None:
            scan, inside = unrolled(upright(scan), travel, inscribed=False)
            beams = _beams(geometry)
            tilts = np.linalg.norm(np.cross(beams, beams.mean(0) / np.linalg.norm(beams.mean(0))), axis=1)
            geometry, steps = scan.geometry, np.full(len(beams), 2 * math.asin(tilts.max()) / (len(beams) - 1))
        data = scan.projections
        volume = seen = data.new_zeros(())
        for views, part in _chunks(geometry, projector, False):
            if inside is None:
                weights = _weights(part.geometry, angles[views], steps[views, None, None], radius)
                before, after = (torch.from_numpy(weight).to(data) for weight in weights)
            else:
                before, after = data.new_tensor(steps[0]), inside[views].to(data)
            volume = volume + part.adjoint(
                self._filter(data[..., views, :, :] * before, geometry, tilts[views]) * after
            )
            seen = seen + part.adjoint(after.expand(part.geometry.projection_shape))
        return volume * reciprocal(seen, 0.05) * geometry.views

    def _filter(self, views: Tensor, geometry: Geometry, tilts: np.ndarray | None) -> Tensor:
        """On a limited arc, `tilts` has the sine of each view's angle to the middle one."""
        cols, pixel_mm = views.shape[-1], geometry.pixel_mm[1]
        length = 2 ** math.ceil(math.log2(2 * cols))
        # The ramp is sampled in space (Kak and Slaney, equation 3.61), which gets the lowest frequencies right.
        lag = np.abs(np.fft.fftfreq(length, 1 / length))
        kernel = np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * np.maximum(lag, 1)) ** 2)
        frequency = 2 * np.fft.rfftfreq(length)
        window = ("ramp" if tilts is None else "hann") if self.window == "auto" else self.window
        gain = np.fft.rfft(kernel).real / pixel_mm * _WINDOWS[window](frequency / self.cutoff)
        gain = gain * (frequency <= self.cutoff)
        padding = views.new_zeros(*views.shape[:-1], length - cols)
        if tilts is not None:
            in_depth = frequency * tilts[:, None, None] * geometry.voxel_mm[0] / pixel_mm / self.slice_cutoff
            gain = gain * _WINDOWS["hann"](np.minimum(in_depth, 1))
            # A breast often runs past the detector's edge, where a step would leave a bright band.
            fade = torch.linspace(0, math.pi, length - cols).to(views).clamp(max=math.pi / 2).cos() ** 2
            padding = views[..., -1:] * fade + views[..., :1] * fade.flip(0)
        spectrum = torch.fft.rfft(torch.cat([views, padding], -1)) * torch.from_numpy(gain).to(views)
        return torch.fft.irfft(spectrum, length)[..., :cols]


def _chunks(geometry: Geometry, projector: Projector, one_by_one: bool) -> Iterator[tuple[slice, Projector]]:
    size = 1 if one_by_one else max(_CHUNK_PIXELS // math.prod(geometry.detector_shape), 1)
    for chunk in counted(math.ceil(geometry.views / size)):
        views = slice(chunk * size, (chunk + 1) * size)
        yield views, projector.for_geometry(geometry.select_views(views))


def _beams(geometry: Geometry) -> np.ndarray:
    """(view, 3): unit vectors from the volume's centre toward the source."""
    source = geometry.vectors_in_use()[:, 0]
    beams = -source if geometry.parallel else source - geometry.volume_center_mm
    return beams / np.linalg.norm(beams, axis=1, keepdims=True)


def _skewed_travel(geometry: Geometry) -> np.ndarray | None:
    """(view, 3): which way the tube moves, or None if that is about y and along the detector's rows, as is usual."""
    if geometry.views == 1:
        return None
    beams = _beams(geometry)
    middle = beams.mean(0) / np.linalg.norm(beams.mean(0))
    sideways = beams - np.outer(beams @ middle, middle)
    _, spread, axes = np.linalg.svd(sideways - sideways.mean(0), full_matrices=False)
    if spread[0] < 1e-6:
        raise redundancy.NotCovered("FBP filters along the tube's travel, and here it stands still. Check the angles.")
    if spread[1] > _STRAIGHT * spread[0]:  # a curved path: along the chord to the nearest other view
        apart = np.linalg.norm(beams[:, None] - beams, axis=-1)
        return beams[np.where(apart > 1e-6, apart, np.inf).argmin(1)] - beams
    rolled = (np.abs(geometry.vectors_in_use()[:, 3, 1]) > _STRAIGHT * geometry.pixel_mm[1]).any()
    return np.tile(axes[0], (len(beams), 1)) if rolled or abs(axes[0, 1]) > _STRAIGHT else None


def _weights(geometry: Geometry, angles: np.ndarray, steps: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """(view, row, col): the weights before the filter, and those that turn the transpose into a backprojection.

    `steps` is the angle that each ray stands for.
    """
    source, center, row_step, col_step = geometry.vectors_in_use().swapaxes(0, 1)
    normal = np.cross(row_step, col_step)
    pixel_mm2 = np.linalg.norm(normal, axis=1)[:, None, None]
    rows, cols = geometry.detector_shape
    middle = geometry.rays([(rows - 1) / 2], np.arange(cols))[1]
    z, x = middle[..., 0], middle[..., 2]
    along = (np.arange(rows) - (rows - 1) / 2)[:, None] * row_step[:, 1, None, None] * (not geometry.parallel)
    in_plane = np.hypot(z, x)
    length = np.sqrt((in_plane**2).astype(np.float32) + ((middle[:, :, :1, 1] + along) ** 2).astype(np.float32))
    beam = source if geometry.parallel else center - source
    distance = np.abs((beam * normal).sum(1))[:, None, None] / pixel_mm2
    sweep = in_plane if geometry.parallel else radius * np.cos(np.arctan2(-x, -z) - angles[:, None, None])
    after = pixel_mm2 * distance / math.prod(geometry.voxel_mm)
    return (steps * sweep / distance * in_plane).astype(np.float32) / length, after.astype(np.float32) / length


def _magnification(geometry: Geometry) -> Tensor:
    """(z, 1, x) for the only view of a 2D geometry."""
    source, center, row_step, col_step = geometry.vectors_in_use()[0]
    normal = np.cross(row_step, col_step)
    depth = (geometry.grid.axis_mm(0)[:, None] - source[0]) * normal[0] + (
        geometry.grid.axis_mm(2) - source[2]
    ) * normal[2]
    return torch.from_numpy((center - source) @ normal / depth)[:, None]
