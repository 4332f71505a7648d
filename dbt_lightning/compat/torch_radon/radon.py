"""torch-radon's projectors. Their attributes may change between calls, so each call looks its `Projector` up."""

import math
from functools import lru_cache
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.compat.torch_radon.filtering import FourierFilters, filtered
from dbt_lightning.compat.torch_radon.volumes import Volume2D, Volume3D
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry, Grid
from dbt_lightning.geometry.grid import real_numbers, whole_numbers
from dbt_lightning.projector import Projector

Angles = list[float] | tuple[float, float, int] | np.ndarray | Tensor
Volume = Volume2D | Volume3D
Sizes = int | tuple[int, ...]


class _Orbit(NamedTuple):
    """The detector's (rows, cols) and their spacings, and the source's and its own distance, or None if parallel."""

    counts: tuple[int, int]
    spacings: tuple[float, float]
    distances: tuple[float, float] | None = None
    start: float = 1.0
    """1 if at angle 0 the source lies beyond the image's last row, and -1 if before its first."""
    pitch: float = 0.0
    base_z: float = 0.0


@lru_cache(maxsize=32)
def _projector(orbit: _Orbit, radians: tuple[float, ...], grid: Grid) -> Projector:
    counts = whole_numbers("The detector's counts (rows, det_count)", orbit.counts, 2)
    row_mm, col_mm = real_numbers("The detector's spacings (rows, det_spacing)", orbit.spacings, 2, positive=True)
    source, detector = real_numbers("The source's and the detector's distance", orbit.distances or (1, 0), 2)
    if source <= 0 or source + detector <= 0:
        raise InputError(f"The source's distance must be positive, with the detector beyond it, not {orbit.distances}.")
    pitch, base_z = real_numbers("pitch and base_z", (orbit.pitch, orbit.base_z), 2)

    angles, axis = np.array(radians)[:, None], np.array([0.0, 1.0, 0.0])
    to_source = np.cos(angles) * (orbit.start, 0, 0) + np.sin(angles) * (0, 0, 1)
    across = np.cos(angles) * (0, 0, 1) - np.sin(angles) * (orbit.start, 0, 0)
    lift = (base_z + pitch * angles / (2 * math.pi)) * axis
    parallel = orbit.distances is None
    beam = -to_source if parallel else lift + source * to_source
    vectors = np.stack(np.broadcast_arrays(beam, lift - detector * to_source, row_mm * axis, col_mm * across), axis=1)
    geometry = Geometry(vectors, counts, grid, parallel)
    # No scanner has its source inside the volume, but torch-radon lets it cut the corners of a square image.
    cuts_corners = not parallel and ((beam >= grid.low_mm) & (beam <= grid.high_mm)).all(1).any()
    return Projector(geometry if cuts_corners else geometry.checked())


def _radians(angles: Angles) -> Tensor:
    """A tuple of three is a range, (start, end, count), that leaves its end out."""
    try:
        if isinstance(angles, tuple) and len(angles) == 3:
            angles = np.linspace(*angles, endpoint=False)
        if not isinstance(angles, Tensor):
            angles = torch.from_numpy(np.array(angles, dtype=np.float32))
    except (TypeError, ValueError):
        angles = torch.empty(0)
    if angles.ndim != 1 or not len(angles) or not angles.isfinite().all():
        raise InputError("angles must be a list, array or 1D tensor of finite radians, or a tuple (start, end, count).")
    return angles.detach().cpu()


class BaseRadon:
    clip_to_circle = False
    fourier_filters = FourierFilters()
    _VOLUME: type[Volume2D | Volume3D] = Volume2D

    def __init__(self, angles: Angles, volume: Volume | Sizes | None) -> None:
        self.angles = _radians(angles)
        if isinstance(volume, Integral):
            volume = (volume,)
        if volume is None or isinstance(volume, tuple):
            volume = self._VOLUME(*volume or ())
        if not isinstance(volume, self._VOLUME):
            raise InputError(f"volume must be a {self._VOLUME.__name__}, a size or a tuple of sizes, not {volume!r}.")
        self.volume = volume

    def forward(self, x: Tensor, angles: Angles | None = None, exec_cfg: object = None) -> Tensor:
        """(..., height, width) to (..., angle, ray), or (..., depth, height, width) to (..., angle, v, u).

        The volume takes the size of `x`. `exec_cfg`, which tunes torch-radon's CUDA launches, is ignored.
        """
        shape = self._trailing_shape(x)
        self.volume.set_size(*shape)
        projector = self._projector(angles, self.volume._grid(shape))
        if len(shape) == 3:
            return projector(x.transpose(-3, -2))
        return projector(self._clipped(x).unsqueeze(-2)).squeeze(-2)

    def backprojection(
        self, sinogram: Tensor, angles: Angles | None = None, volume: Volume | None = None, exec_cfg: object = None
    ) -> Tensor:
        """The transpose of `forward` over a voxel's area or volume, since torch-radon's sums views at each point.

        A volume that has no size yet is as wide as the detector, on every side.
        """
        volume, found = volume or self.volume, self._trailing_shape(sinogram)
        shape = volume.shape() if volume.has_size() else (self._orbit().counts[1],) * len(found)
        projector = self._projector(angles, volume._grid(shape))
        views, rows, cols = projector.geometry.projection_shape
        needed = (views, rows, cols) if len(found) == 3 else (views, cols)
        if found != needed:
            raise InputError(
                f"These angles and this detector need a sinogram whose shape ends in {needed}, not {found}."
            )
        voxel = math.prod(projector.geometry.voxel_mm)
        given = sinogram if len(found) == 3 else sinogram.unsqueeze(-2)
        if voxel != 1 and given.is_floating_point():  # in half precision the transpose alone may leave the range
            image = (projector.adjoint(given.to(torch.promote_types(given.dtype, torch.float32))) / voxel).to(given)
        else:
            image = projector.adjoint(given)
        return image.transpose(-3, -2).contiguous() if len(found) == 3 else self._clipped(image.squeeze(-2))

    def backward(
        self, sinogram: Tensor, angles: Angles | None = None, volume: Volume | None = None, exec_cfg: object = None
    ) -> Tensor:
        return self.backprojection(sinogram, angles, volume)

    def __call__(self, x: Tensor, angles: Angles | None = None) -> Tensor:
        return self.forward(x, angles)

    def filter_sinogram(self, sinogram: Tensor, filter_name: str = "ramp") -> Tensor:
        """Prepare (..., angle, ray) for `backprojection`, with ramp, shepp-logan, cosine, hamming or hann."""
        return filtered(sinogram, filter_name)

    def _orbit(self) -> _Orbit:
        raise NotImplementedError

    def _projector(self, angles: Angles | None, grid: Grid) -> Projector:
        return _projector(self._orbit(), tuple(_radians(self.angles if angles is None else angles).tolist()), grid)

    def _trailing_shape(self, values: Tensor) -> tuple[int, ...]:
        count = self.volume.num_dimensions()
        if not isinstance(values, Tensor) or values.ndim < count:
            raise InputError(f"{type(self).__name__} needs a tensor with at least {count} dimensions.")
        return tuple(values.shape[-count:])

    def _clipped(self, image: Tensor) -> Tensor:
        if not self.clip_to_circle:
            return image
        y, x = (torch.arange(n, device=image.device) - (n - 1) / 2 for n in image.shape[-2:])
        return image.masked_fill(torch.hypot(y[:, None], x) > self._orbit().counts[1] / 2, 0)


class ParallelBeam(BaseRadon):
    def __init__(
        self, det_count: int, angles: Angles, det_spacing: float = 1.0, volume: Volume | Sizes | None = None
    ) -> None:
        super().__init__(angles, volume)
        self.det_count, self.det_spacing = det_count, det_spacing

    def _orbit(self) -> _Orbit:
        return _Orbit((1, self.det_count), (1, self.det_spacing))


class FanBeam(BaseRadon):
    """Distances are from the origin. By default the rays are one unit apart there."""

    def __init__(
        self,
        det_count: int,
        angles: Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_spacing: float | None = None,
        volume: Volume | Sizes | None = None,
    ) -> None:
        super().__init__(angles, volume)
        self.det_count = det_count
        self.src_dist = det_count if src_dist is None else src_dist
        self.det_dist = self.src_dist if det_dist is None else det_dist
        if not self.src_dist > 0:
            raise InputError(f"The source's distance must be positive, not {self.src_dist}.")
        self.det_spacing = 1 + self.det_dist / self.src_dist if det_spacing is None else det_spacing

    def _orbit(self) -> _Orbit:
        return _Orbit((1, self.det_count), (1, self.det_spacing), (self.src_dist, self.det_dist))


class ConeBeam(BaseRadon):
    """A circle or helix about the depth axis. Source and detector stand at base_z + pitch * angle / (2 pi) along it."""

    _VOLUME = Volume3D

    def __init__(
        self,
        det_count_u: int,
        angles: Angles,
        src_dist: float | None = None,
        det_dist: float | None = None,
        det_count_v: int = -1,
        det_spacing_u: float = 1.0,
        det_spacing_v: float = -1.0,
        pitch: float = 0.0,
        base_z: float = 0.0,
        volume: Volume | Sizes | None = None,
    ) -> None:
        super().__init__(angles, volume)
        self.det_count_u, self.det_spacing_u, self.pitch, self.base_z = det_count_u, det_spacing_u, pitch, base_z
        self.det_count_v = det_count_u if det_count_v <= 0 else det_count_v
        self.det_spacing_v = det_spacing_u if det_spacing_v <= 0 else det_spacing_v
        self.src_dist = det_count_u if src_dist is None else src_dist
        self.det_dist = self.src_dist if det_dist is None else det_dist

    def _orbit(self) -> _Orbit:
        counts, spacings = (self.det_count_v, self.det_count_u), (self.det_spacing_v, self.det_spacing_u)
        return _Orbit(counts, spacings, (self.src_dist, self.det_dist), -1.0, self.pitch, self.base_z)


class Radon(ParallelBeam):
    """Version 1's parallel beam. `clip_to_circle` keeps the pixels within det_count / 2 of the centre."""

    def __init__(
        self,
        resolution: int,
        angles: Angles,
        det_count: int = -1,
        det_spacing: float = 1.0,
        clip_to_circle: bool = False,
    ) -> None:
        super().__init__(resolution if det_count <= 0 else det_count, angles, det_spacing, resolution)
        self.resolution, self.clip_to_circle = resolution, clip_to_circle

    def forward(self, x: Tensor, angles: Angles | None = None, exec_cfg: object = None) -> Tensor:
        _require_square(self._trailing_shape(x), self.resolution)
        return super().forward(x, angles)


class RadonFanbeam(FanBeam):
    """Version 1's fan beam. As there, `det_spacing` counts only if `det_distance` is given too."""

    def __init__(
        self,
        resolution: int,
        angles: Angles,
        source_distance: float,
        det_distance: float = -1,
        det_count: int = -1,
        det_spacing: float = -1,
        clip_to_circle: bool = False,
    ) -> None:
        count, distance = resolution if det_count <= 0 else det_count, None if det_distance < 0 else det_distance
        spacing = None if det_spacing < 0 or distance is None else det_spacing
        super().__init__(count, angles, source_distance, distance, spacing, resolution)
        self.source_distance, self.det_distance = self.src_dist, self.det_dist
        self.resolution, self.clip_to_circle = resolution, clip_to_circle

    def forward(self, x: Tensor, angles: Angles | None = None, exec_cfg: object = None) -> Tensor:
        _require_square(self._trailing_shape(x), self.resolution)
        return super().forward(x, angles)

    def _orbit(self) -> _Orbit:
        return super()._orbit()._replace(distances=(self.source_distance, self.det_distance))


def _require_square(shape: tuple[int, ...], resolution: int) -> None:
    if shape != (resolution, resolution):
        raise InputError(f"resolution={resolution} needs images of {resolution} x {resolution}, not {shape}.")
