"""Values for the pixels that measure nothing, from those that do."""

from dataclasses import replace

import torch
from torch import Tensor

from dbt_lightning.correction.field.coarse import coarse_copy, quick_volume
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Scan

_FADE_MM = 6.0
_BARELY_SEEN = 0.01  # of the best coverage


def bridged(values: Tensor, valid: Tensor, fade_pixels: float = 1e6) -> Tensor:
    """(view, row, col), where an invalid pixel has the mean of the nearest valid ones in its row and its column.

    They weigh by inverse distance, which interpolates across a gap. Beyond `fade_pixels` the mean fades toward 0.
    """
    views = []
    for view, known in zip(values, valid, strict=True):
        view, total, weights = view.where(known, 0), view.new_zeros(()), view.new_tensor(1 / fade_pixels)
        for dim in () if known.all() else (0, 1):
            places = torch.arange(view.shape[dim], device=view.device).unsqueeze(1 - dim)
            before = places.where(known, -1).cummax(dim).values
            after = places.where(known, len(places.flatten())).flip(dim).cummin(dim).values.flip(dim)
            for nearest in (before, after):
                index = nearest.clamp(0, view.shape[dim] - 1)
                weight = (index == nearest).to(view) / (nearest - places).abs().clamp(min=1)
                total, weights = total + weight * view.gather(dim, index), weights + weight
        views.append(view.where(known, total / weights))
    return torch.stack(views)


def filled(scan: Scan) -> Scan:
    """One scan with all its pixels valid, and in agreement with each other.

    The invalid ones take the projection of a coarse reconstruction from the others, plus what that misses at the
    nearest valid pixels, so that no seam is left for a filter to sharpen.
    """
    from scipy.ndimage import distance_transform_edt

    if scan.valid is None:
        return scan
    small = coarse_copy(scan, more_views=2)
    volume, coverage = quick_volume(small)
    # Tissue goes on where no valid ray meets it. If it ended there, the field's edge would look like skin.
    unseen = (coverage <= _BARELY_SEEN * coverage.max()).numpy()
    if unseen.any() and not unseen.all():
        sampling = (1 if scan.geometry.is_ct else 1e3, 1, 1)
        nearest = distance_transform_edt(unseen, sampling, return_distances=False, return_indices=True)
        volume = volume[tuple(torch.from_numpy(nearest).long())] * (small.thickness_mask() > 0)
    data = scan.projections
    estimate = Projector(scan.geometry.with_grid(small.geometry.grid))(volume.to(data.device)).to(data)
    missed = bridged(data - estimate, scan.valid, max(_FADE_MM / scan.geometry.pixel_mm[1], 8))
    return replace(scan, projections=data.where(scan.valid, estimate + missed), valid=None)
