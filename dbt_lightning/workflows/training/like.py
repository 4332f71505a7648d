"""`like=SCAN`: training for the scanner, tube, detector and dose of one of the user's scans."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dbt_lightning import config
from dbt_lightning.config import key_of
from dbt_lightning.correction.geometry_checks import check_geometry
from dbt_lightning.errors import InputError
from dbt_lightning.models import ranges
from dbt_lightning.scan import Scan
from dbt_lightning.workflows.read_scan import READING_KEYS, Reader
from dbt_lightning.workflows.settings import Choice, detector_of
from dbt_lightning.workflows.training.objects import Objects
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

_GROUPS = ("geometry", "xray", "detector")
_DOSE_SPREAD = 1.5  # either way, since the exposure follows the breast


def like_a_scan(overrides: Sequence[str], config_dir: Path | None, objects: Objects) -> tuple[list[str], Objects]:
    """The job's overrides and objects, with what the scan decides in place of the keys that say how to read it."""
    if objects.data is not None:
        raise InputError("like= has no effect beside a DataModule, which has its own scanner. Give one of them.")
    kept, reading = [], dict[str, Any]()
    groups: dict[str, Choice] = {name: Choice(getattr(objects, name), {}) for name in _GROUPS}
    for override in overrides:
        first, _, rest = (key := key_of(override)).partition(".")
        if key == "geometry.binning" or first not in {"like", *_GROUPS, *READING_KEYS}:
            kept.append(override)
        elif first not in _GROUPS:
            reading[key] = config.value_of(key, [override]) if key == "like" else config.parsed_value(override)
        elif rest:
            groups[first].changes[rest] = config.parsed_value(override)
        else:
            groups[first] = groups[first]._replace(base=config.parsed_value(override))
    source = objects.like or Path(reading.pop("like"))
    path = source if isinstance(source, Path) else "the scan"
    scan = Reader(config_dir, geometry=groups["geometry"], xray=groups["xray"], **reading)(source)
    for warning in check_geometry(scan):
        log.warning(warning)
    geometry, xray = scan.geometry, scan.xray
    if xray is None:
        log.warning(f"{path} does not name its tube, so training takes an ideal beam. If it is a real one, add xray=.")
    elif xray.scatter == "monte_carlo":
        xray = replace(xray, scatter=True)
    # The scan's own pixels now count as unbinned.
    detector = detector_of(groups["detector"], config_dir, scan.detector)
    blur, readout = detector.blur_sigma_pixels / geometry.binning, detector.readout_photons * geometry.binning
    detector = replace(detector, blur_sigma_pixels=blur, readout_photons=readout)
    dose = ""
    if "photons" not in map(key_of, kept):
        if photons := _photons(scan):
            levels = [float(f"{photons * _DOSE_SPREAD**power:.3g}") for power in (-1, 0, 1)]
            kept += config.as_overrides({"photons": levels})
            dose = f", about {levels[1]:,.0f} photons a pixel"
        else:
            log.warning(f"{path} does not show its dose, so training takes the usual ones. photons= sets it.")
    log.info(f"Like {path}: {geometry}, {xray or XRay()}{dose}.")
    return kept, replace(
        objects, geometry=replace(geometry, binning=1), detector=detector, xray=xray or XRay(), like=scan
    )


def _photons(scan: Scan) -> float | None:
    """In air, for one of the scan's pixels."""
    found, geometry = ranges.measure(scan), scan.geometry
    size = geometry.pixel_mm[1] if geometry.is_2d else math.prod(geometry.pixel_mm)
    dose = found.get("photons_per_mm" if geometry.is_2d else "photons_per_mm2")
    return dose and dose * size / geometry.views
