"""Regions that attenuate more than any breast of the stated thickness: an implant, or tissue beside a spot paddle."""

import numpy as np
import scipy

from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Scan

_CELL_MM = 3.0
_LEAST_AREA_MM2 = 600.0
_OVER_GLAND = 1.1


def thick_region_warning(scan: Scan) -> str | None:
    """For one DBT scan that is of one energy, or corrected to that."""
    geometry, is_known = scan.geometry, scan.corrected or (scan.xray is not None and scan.xray.is_ideal)
    if geometry.is_ct or geometry.is_2d or scan.thickness_mm is None or not is_known:
        return None
    middle = int(np.abs(geometry.angles_deg).argmin())
    view = scan.select_views([middle]).with_binned_detector(max(round(_CELL_MM / geometry.pixel_mm[1]), 1))
    values = view.projections if view.valid is None else view.projections * view.valid
    per_mm = values[0].detach().float().cpu().numpy() / float(scan.thickness_mm)
    fat, gland = attenuation_per_mm("dbt")[[Tissue.ADIPOSE, Tissue.GLAND]]
    dense = scipy.ndimage.binary_opening(per_mm > _OVER_GLAND * gland, np.ones((2, 2)))
    usual = scipy.ndimage.binary_erosion((per_mm > 0.85 * fat) & ~dense, border_value=1)
    cell_mm2 = float(np.prod(view.geometry.pixel_mm))
    if (
        min(dense.sum(), usual.sum()) * cell_mm2 < _LEAST_AREA_MM2
    ):  # then the thickness or the tube is the likelier cause
        return None
    # A spot paddle leaves a hollow in the thick region. The chest wall may close it.
    walled = [np.pad(dense, (sides, (0, 0)), constant_values=True) for sides in ((1, 0), (0, 1))]
    hollow = max(int(scipy.ndimage.binary_fill_holes(each).sum() - each.sum()) for each in walled)
    found = (
        f"{dense.sum() * cell_mm2 / 100:.0f} cm² of the breast attenuate more than {float(scan.thickness_mm):.0f} mm "
        "of pure gland would."
    )
    if hollow * cell_mm2 > _LEAST_AREA_MM2:
        return (
            f"{found} This looks like a spot compression paddle, under which alone the stated thickness holds. The "
            "tissue around it comes out too dense: give the thickness of the thickest part as thickness_mm=."
        )
    return (
        f"{found} This looks like an implant, or else like the tissue beside a spot compression paddle. Neither is "
        "corrected, so the tissue above and below it is unreliable, and so is the glandularity."
    )
