"""What the model readers take from one arm's images of one breast: channel responses, scores and crops."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.measures import speck_search
from dbt_lightning.analysis.measures.hotelling import channel_responses
from dbt_lightning.analysis.report.crops import square
from dbt_lightning.geometry import Geometry
from dbt_lightning.lesion import Lesion
from dbt_lightning.studies.trial.breasts import MASS_WINDOW, TrialBreast

_MASS_CHANNELS, _SPECK_CHANNELS = 4, 3
_SPECK_CHANNEL_MM = 0.55  # the width of a speck's channels
_MARKS = 60  # false ones that are kept of each breast
_CROP_PIXELS, _FALSE_CROPS = 32, 3
SPECK_CROP_MM, CLUSTER_CROP_MM = 4.0, 8.0

Reading = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Layout:
    """How a breast lies in an image (z, y, x), which is a volume or a mammogram's single slice."""

    voxel_mm: tuple[float, ...]
    index_of: Callable[[np.ndarray], np.ndarray]
    searched: Tensor
    """The band's interior."""

    @classmethod
    def of(cls, breast: TrialBreast, geometry: Geometry) -> "Layout":
        if geometry.views > 1:
            z, y, x = (geometry.grid.axis_mm(axis) for axis in range(3))
            return cls(geometry.voxel_mm, geometry.grid.index_of, _searched(breast, z, y, x))
        origin, direction = (each[0] for each in geometry.rays(*map(np.arange, geometry.detector_shape)))
        middle = breast.box.center_mm[0]
        points = origin + direction * (middle - origin[..., :1]) / direction[..., :1]
        y, x = points[:, 0, 1], points[0, :, 2]

        def index_of(at: np.ndarray) -> np.ndarray:
            return np.pad(geometry.pixel_of(at)[0], ((0, 0), (1, 0)))

        return cls(
            (math.inf, abs(y[1] - y[0]), abs(x[1] - x[0])), index_of, _searched(breast, np.array([middle]), y, x)
        )

    def indices(self, lesions: list[Lesion]) -> np.ndarray:
        return (
            self.index_of(np.reshape([lesion.center_mm for lesion in lesions], (-1, 3)))
            if lesions
            else np.zeros((0, 3))
        )


def _searched(breast: TrialBreast, *axes_mm: np.ndarray) -> Tensor:
    box, mask = breast.box, torch.from_numpy(np.pad(breast.interior, 1))
    for axis, places in enumerate(axes_mm):
        index = np.floor((places - box.low_mm[axis]) / box.voxel_mm[axis]).clip(-1, box.shape[axis]).astype(int) + 1
        if axis == 1:
            index[(places < breast.band_mm[0]) | (places > breast.band_mm[1])] = 0
        mask = mask.index_select(axis, torch.from_numpy(index))
    return mask


def channels(image: Tensor, layout: Layout, at: np.ndarray, width_mm: float, count: int, step_mm: float) -> np.ndarray:
    """The channel responses around a point.

    In a volume they are taken thrice: in the slices at the point, and in those one and two steps above and below it.
    """
    sizes = layout.voxel_mm
    y, x = ((np.arange(image.shape[axis]) - at[axis]) * sizes[axis] for axis in (1, 2))
    by_slice = channel_responses(image.numpy(), y, x, width_mm, count)
    if len(image) == 1:
        return np.asarray(by_slice[0])
    steps = np.abs(np.arange(len(image)) - at[0]) / max(step_mm / sizes[0], 1)
    slabs = (1 - np.abs(steps - np.arange(3)[:, None])).clip(0)
    return np.asarray(slabs @ by_slice / slabs.sum(1, keepdims=True).clip(1e-9)).ravel()


def read(image: Tensor, layout: Layout, breast: TrialBreast, has_lesions: bool) -> Reading:
    """The observers know where each mass, and each speck of a cluster, would be. The search for specks does not."""
    masses, width_mm = layout.indices(breast.masses), max(_SPECK_CHANNEL_MM, 2.5 * layout.voxel_mm[2])
    radii = [math.prod(mass.radii_mm) ** (1 / 3) for mass in breast.masses]
    found = {
        "mass": [
            channels(image, layout, at, MASS_WINDOW * r, _MASS_CHANNELS, r) for at, r in zip(masses, radii, strict=True)
        ],
        "cluster": [
            np.mean([channels(image, layout, at, width_mm, _SPECK_CHANNELS, 1.0) for at in layout.indices(cluster)], 0)
            for cluster in breast.clusters
        ],
        "mass_crops": [_crop(image, layout, at, 2 * MASS_WINDOW * r) for at, r in zip(masses, radii, strict=True)],
    }
    if has_lesions:
        clusters = list(map(layout.indices, breast.clusters))
        found["cluster_crops"] = [_cluster_crop(image, layout, specks) for specks in clusters]
        found["cluster_marks"] = [(specks - _middle(specks))[:, 1:] * layout.voxel_mm[1:] for specks in clusters]
    return {name: np.array(values) for name, values in found.items()} | search(image, layout, breast, has_lesions)


def search(image: Tensor, layout: Layout, breast: TrialBreast, has_lesions: bool) -> Reading:
    """The specks' scores in an image with lesions, or the strongest false marks in one without."""
    if not breast.specks:
        return {}
    sizes = np.minimum(layout.voxel_mm, 1e3).tolist()
    response = speck_search.spot_response(image, sizes)
    if has_lesions:
        places = layout.indices(breast.specks)
        scores = speck_search.speck_scores(response, sizes, places)
    else:
        scores, places = speck_search.marks(response, layout.searched, sizes, _MARKS)
        places = places[:_FALSE_CROPS]
    return {"spots": scores, "spot_crops": np.array([_crop(image, layout, at, SPECK_CROP_MM) for at in places])}


def _crop(image: Tensor, layout: Layout, at: np.ndarray, side_mm: float) -> np.ndarray:
    z = int(np.clip(round(at[0]), 0, len(image) - 1))
    return square(image[z], layout.voxel_mm[1:], at[1:].tolist(), side_mm, _CROP_PIXELS)


def _middle(specks: np.ndarray) -> np.ndarray:
    return (specks.min(0) + specks.max(0)) / 2


def _cluster_crop(image: Tensor, layout: Layout, specks: np.ndarray) -> np.ndarray:
    """The maximum over the slices of its specks."""
    slices = np.unique(specks[:, 0].round().clip(0, len(image) - 1)).astype(int)
    plane = image[slices.tolist()].amax(0)
    return square(plane, layout.voxel_mm[1:], _middle(specks)[1:].tolist(), CLUSTER_CROP_MM, 2 * _CROP_PIXELS)
