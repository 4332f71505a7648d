"""All corrections from scan to scan, in their order, as they are made before any method."""

import logging
from dataclasses import replace

import torch

from dbt_lightning import _devices
from dbt_lightning._warnings import collecting, warn
from dbt_lightning.correction.alignment.views import Alignment, find_alignment
from dbt_lightning.correction.beam import linearization
from dbt_lightning.correction.faults import metal
from dbt_lightning.correction.faults.detector_faults import without_faulty_pixels
from dbt_lightning.correction.faults.rings import without_rings
from dbt_lightning.correction.faults.zingers import without_zingers
from dbt_lightning.scan import Scan

log = logging.getLogger(__name__)


@torch.no_grad()
def mend(
    scan: Scan, *, correct: bool = True, align: bool = True, device: torch.device | str = "cpu"
) -> tuple[Scan, Alignment]:
    """The scan without its detector's faults, its scatter and hardening, and its metal, in an aligned geometry.

    Each step changes nothing where it finds nothing, and says what it did. Without `correct`, the pixels stay as they
    were measured. A batch is corrected only for its tube. The correction for the tube runs on `device`.
    """
    alignment = Alignment(scan.geometry)
    if scan.projections.ndim != 3:
        return linearization.correct(scan) if correct else scan, alignment
    if not correct and scan.xray is not None and not scan.xray.is_ideal and not scan.corrected:
        log.info("Left as measured (correct=false): scatter and beam hardening make the attenuation too low.")
    with collecting(scan.warnings) as warnings:
        if correct:
            scan = without_zingers(without_faulty_pixels(scan))
            scan, home = replace(scan, warnings=tuple(warnings)), scan.projections.device
            if scan.xray is not None and not scan.xray.is_ideal and not scan.corrected:
                scan = linearization.correct(_devices.moved_if_it_fits(scan, device)).to(home)
            warnings[:] = scan.warnings
        tissue = metal.without_shadows(scan) if correct else None
        if align:
            alignment = find_alignment(tissue or scan, deform=correct)
            scan = replace(scan, geometry=alignment.geometry)
            if alignment.field:
                scan = alignment.field.undone(scan)
                tissue = tissue and metal.without_shadows(scan)
            for warning in alignment.warnings:
                warn(warning)
        # Only the true axis tells an object's own rings from the detector's.
        if correct and (even := without_rings(scan)) is not scan:
            scan, tissue = even, tissue and metal.without_shadows(even)
        if tissue and (parted := metal.separated(scan, tissue.projections)) is not scan:
            warn(
                f"Found metal, such as a clip or a skin marker, with {len(parted.dense_objects)} piece(s) in the "
                "volume. Each is reconstructed apart from the tissue, whose detail right above and below it is "
                "interpolated."
            )
            scan = parted
    return replace(scan, warnings=tuple(warnings)), alignment
