"""Comparing methods on scans that have no label: by data that they were not given, and by lesions that are put in."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dbt_lightning.analysis.comparison.scoring import NO_SCALE, Case
from dbt_lightning.analysis.measures.insertion import recovered_percent
from dbt_lightning.analysis.measures.regions import interior_mask
from dbt_lightning.correction.field.coarse import coarse_copy, quick_volume
from dbt_lightning.correction.field.splitting import SplitName, split
from dbt_lightning.lesion import Lesion
from dbt_lightning.models import Method
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Scan
from dbt_lightning.simulation import HeldOutLesionGenerator, insert_lesions

_MASSES, _SPECKS, _MASS_MM, _SPECK_MM, _APART_MM = 2, 6, 8.0, 0.3, 10.0


def unlabelled_case(scan: Scan, name: str, subject: str, split_by: SplitName, seed: int) -> Case:
    """A case with lesions in its projections, whose extra measures are the held-out error and the lesions' contrast."""
    with_lesions = scan
    if scan.corrected or scan.xray is None or scan.xray.is_ideal:
        fat = float(attenuation_per_mm("ct" if scan.geometry.is_ct else "dbt")[Tissue.ADIPOSE])
        blank = replace(scan, label=torch.zeros(scan.geometry.volume_shape), blank_counts=None, lesions=())
        with_lesions = insert_lesions(blank, _lesions(scan, seed), tissue_per_mm=fat)
    measures = partial(_measures, scan, with_lesions, split_by)
    shown = replace(scan, projections=with_lesions.projections, lesions=with_lesions.lesions)
    return Case(shown, name, subject, extra_measures=measures)


def _lesions(scan: Scan, seed: int) -> list[Lesion]:
    """In the interior that a quick reconstruction shows, and in DBT about midway between the plates."""
    small, make, grid = coarse_copy(scan), HeldOutLesionGenerator((seed, 29)), scan.geometry.grid
    points = small.geometry.grid.point_at(interior_mask(quick_volume(small)[0], small.geometry.grid).nonzero().numpy())
    if not scan.geometry.is_ct:
        depth = float(scan.thickness_mm or grid.size_mm[0])
        points = points[np.abs(points[:, 0] - grid.low_mm[0] - depth / 2) < depth / 4]
    points, lesions = make.rng.permutation(points), list[Lesion]()
    while len(points) and len(lesions) < _MASSES + _SPECKS:
        is_mass, size_mm = len(lesions) < _MASSES, max(_SPECK_MM, 0.7 * grid.voxel_mm[2])
        lesions.append(make.mass(points[0], _MASS_MM, "round") if is_mass else make.speck(points[0], size_mm))
        points = points[np.linalg.norm((points - points[0]) * (scan.geometry.is_ct, 1, 1), axis=1) > _APART_MM]
    return lesions


def _measures(scan: Scan, with_lesions: Scan, split_by: SplitName, method: Method, volume: Tensor) -> dict[str, float]:
    if not method.has_absolute_scale(scan.geometry):
        return {"held_out_error": NO_SCALE}
    parts = split(scan, split_by, 0)
    missed, total = parts.squared_error(method(parts.given), method.projector(scan.geometry))
    found = {"held_out_error": math.sqrt(missed / total) if total else math.nan}
    if with_lesions.lesions and with_lesions.label is not None:
        change, true_change = (volume - method(scan)).numpy(), with_lesions.label.numpy()
        for kind in {lesion.kind for lesion in with_lesions.lesions}:
            own = (lesion for lesion in with_lesions.lesions if lesion.kind == kind)
            shares = [recovered_percent(change, true_change, lesion, scan.geometry.grid) for lesion in own]
            found[f"{kind}_recovered_percent"] = float(np.mean(shares))
    return found
