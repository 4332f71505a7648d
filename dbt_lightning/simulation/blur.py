"""The blurs that come before the noise: the focal spot, the tube's travel during a pulse, and presampling blur.

When the source moves by s, the shadow of a point at height h moves as if the point had moved by s·h/H, where H is the
source's height. The blur thus grows with height, so it is applied to each slice of the object before projecting.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.detector import Detector
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_LEAST_VARIANCE = 2e-3  # in squared voxels. A narrower blur changes no frequency by as much as 0.5%.


def _blurs(detector: Detector) -> bool:
    return bool(detector.focal_spot_mm or detector.travel_deg or detector.presampling_blur_mm)


def check_blur(detector: Detector, geometry: Geometry) -> None:
    if _blurs(detector) and (geometry.is_ct or geometry.parallel):
        raise InputError(
            "detector.focal_spot_mm, travel_deg and presampling_blur_mm are for tomosynthesis with a point source. "
            "For this geometry, set them to 0, and describe the blur with detector.mtf or blur_sigma_pixels."
        )


def blur_variances_mm2(geometry: Geometry, detector: Detector) -> np.ndarray:
    """(z, 2): the variance of the blur along y and along x, in the plane of each slice."""
    view = int(np.abs(geometry.angles_deg).argmin())
    source_z, detector_z = geometry.source_mm[view, 0], geometry.detector_center_mm[view, 0]
    share = ((geometry.grid.axis_mm(0) - detector_z) / (source_z - detector_z))[:, None]
    sweep = np.ptp(geometry.source_mm[:, 1:], axis=0)
    direction = (
        sweep / np.linalg.norm(sweep) if sweep.any() else np.zeros(2)
    )  # for a single view, the tube stands still
    # The tube turns about an axis in or near the breast, whose distance stands in for the arm's length.
    travel_mm = math.radians(detector.travel_deg) * abs(source_z - geometry.volume_center_mm[0]) * direction
    at_source = (detector.focal_spot_mm / _FWHM_PER_SIGMA) ** 2 + travel_mm**2 / 12
    return np.asarray(at_source * share**2 + (detector.presampling_blur_mm * (1 - share)) ** 2)


def blur_reach(geometry: Geometry, detector: Detector) -> int:
    """From how many voxels away along y the blur brings anything in."""
    if not _blurs(detector):
        return 0
    return math.ceil(math.sqrt(3 * blur_variances_mm2(geometry, detector)[:, 0].max()) / geometry.voxel_mm[1] + 0.5)


def blur_slices(volume: Tensor, geometry: Geometry, detector: Detector) -> Tensor:
    """A volume (z, y, x) with each slice blurred as the scanner blurs it. The input is left as it is."""
    if not _blurs(detector):
        return volume
    variances = blur_variances_mm2(geometry, detector) / np.square(geometry.voxel_mm[1:])
    if variances.max() < _LEAST_VARIANCE:
        return volume
    blurred = torch.empty_like(volume)
    for image, out, (along_y, along_x) in zip(volume, blurred, variances, strict=True):
        out.copy_(_box_blurred(_box_blurred(image, 0, along_y), 1, along_x))
    return blurred


def _box_blurred(image: Tensor, dim: int, variance: float) -> Tensor:
    """Under a box of this variance in squared voxels. The outermost voxels repeat beyond the image's edge.

    A box is the right shape for the tube's travel. The other blurs are under a voxel wide, where shape does not matter.
    """
    count = image.shape[dim]
    if variance < _LEAST_VARIANCE or count == 1:
        return image
    # The box covers `reach` whole voxels on each side of its middle one, and a fraction of the next.
    reach = math.floor((math.sqrt(1 + 12 * variance) - 1) / 2)
    inner = 2 * reach + 1
    fraction = inner * (variance - reach * (reach + 1) / 3) / (2 * ((reach + 1) ** 2 - variance))
    padded = image.index_select(dim, torch.arange(-reach - 1, count + reach + 1).clamp(0, count - 1))
    total = torch.add(padded.narrow(dim, 0, count), padded.narrow(dim, inner + 1, count)).mul_(fraction)
    for offset in range(1, inner + 1):
        total += padded.narrow(dim, offset, count)
    return total.div_(inner + 2 * fraction)
