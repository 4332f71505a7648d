"""Putting simulated lesions into the projections of a scan that was already made, such as a measured one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.physics.tissues import Tissue, TissueTable, attenuation_per_mm
from dbt_lightning.projector import Projector
from dbt_lightning.scan import Lesion, Scan
from dbt_lightning.simulation.blur import blur_slices, check_blur
from dbt_lightning.simulation.detection import FEWEST_COUNTS, filter_views, transfer_function
from dbt_lightning.simulation.shapes.drawing import filled_share, lesion_attenuation

_MARGIN_MM = 1.0  # around a lesion and its shadow, for the blur to spread into


def insert_lesions(scan: Scan, lesions: Sequence[Lesion], *, tissue_per_mm: float | None = None, seed: int = 0) -> Scan:
    """The scan with these lesions in its projections, blurred as `scan.detector` says.

    A real beam's scan must be corrected first. If the scan has blank counts, the pixels behind a lesion also get the
    noise that goes with their lower counts.

    Args:
        tissue_per_mm: the attenuation of the tissue that the lesions replace. By default it is the label's where the
            scan has one, and otherwise that of half fat and half gland.
        seed: determines the added noise.
    """
    geometry = scan.geometry
    if scan.projections.ndim != 3:
        raise InputError("Lesions go into one scan at a time. Insert them into each of `scan.unbind()`.")
    if scan.xray is not None and not scan.xray.is_ideal and not scan.corrected:
        raise InputError(
            f"This scan still has the scatter and beam hardening of {scan.xray}, which would change a lesion's "
            "contrast. Apply dbt_lightning.correction.correct to it first."
        )
    check_blur(scan.detector, geometry)
    table: TissueTable = "ct" if geometry.is_ct else "dbt"
    label = None if scan.label is None else scan.label.clone()
    added = torch.zeros(geometry.projection_shape, dtype=torch.float32)
    for lesion in lesions:
        box, share = filled_share(lesion, geometry.grid)
        if not share.any():
            raise InputError(f"The {lesion.kind} at {list(lesion.center_mm)} mm (z, y, x) lies outside the volume.")
        replaced, value = tissue_per_mm, lesion_attenuation(lesion, table)
        if label is not None:
            weights = torch.from_numpy(share).to(label)
            replaced = float((label[box] * weights).sum() / weights.sum()) if replaced is None else replaced
            label[box] += weights * (value - replaced)
        elif replaced is None:
            replaced = float(attenuation_per_mm(table)[[Tissue.ADIPOSE, Tissue.GLAND]].mean())
        _add_shadow(added, scan, lesion, box, value - replaced)
    projections = scan.projections + added.to(scan.projections)
    if scan.blank_counts is not None:
        # A line integral's variance is one over its count. The scan has part of that noise already.
        darker = added.to(projections.device) > 0
        blank = torch.as_tensor(scan.blank_counts).to(projections).expand_as(projections)[darker]
        before, after = ((blank * (-p[darker]).exp()).clamp(min=FEWEST_COUNTS) for p in (scan.projections, projections))
        noise = torch.from_numpy(np.random.default_rng(seed).standard_normal(len(blank))).to(projections)
        projections[darker] += noise * (1 / after - 1 / before).clamp(min=0).sqrt()
    measurable = tuple(lesion for lesion in lesions if lesion.is_measurable)
    return replace(scan, projections=projections, label=label, lesions=scan.lesions + measurable)


def _add_shadow(projections: Tensor, scan: Scan, lesion: Lesion, box: tuple[slice, ...], contrast: float) -> None:
    """Project one lesion, which lies in `box` of the scan's grid, from voxels half as large as the scan's."""
    grid: Grid = scan.geometry.grid
    for axis in (0, 2) if scan.geometry.is_2d else (0, 1, 2):
        margin = int(np.ceil(_MARGIN_MM / grid.voxel_mm[axis]))
        grid = grid.crop(axis, box[axis].start - margin, box[axis].stop + margin)
    geometry = scan.geometry.with_grid(grid.subdivided((2, 1 if scan.geometry.is_2d else 2, 2)))
    rows, cols = geometry.shadow(_MARGIN_MM)
    geometry = geometry.cropped_to_shadow(_MARGIN_MM)
    volume, (within, share) = np.zeros(geometry.volume_shape, np.float32), filled_share(lesion, geometry.grid)
    volume[within] = contrast * share
    shadow = Projector(geometry)(blur_slices(torch.from_numpy(volume), geometry, scan.detector))
    if scan.detector.mtf is not None or scan.detector.blur_sigma_pixels:
        shadow = filter_views(shadow, transfer_function(scan.detector, geometry))
    projections[:, rows, cols] += shadow
