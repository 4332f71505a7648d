"""`like=SCAN`: training for the scanner, tube, detector and dose of one of the user's scans."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from dbt_lightning import config
from dbt_lightning.commands.read_scan import READING_KEYS, Reader
from dbt_lightning.commands.settings import Choice, detector_of
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.config import key_of
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.errors import InputError
from dbt_lightning.training.data.rehearsal import simulation_of

log = logging.getLogger(__name__)

_GROUPS = ("geometry", "xray", "detector")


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
    require_geometry(scan, align=False)  # its pixels are not trained on, so motion in them does no harm
    if scan.xray is None:
        log.warning(f"{path} does not name its tube, so training takes an ideal beam. If it is a real one, add xray=.")
    settings = simulation_of(replace(scan, detector=detector_of(groups["detector"], config_dir, scan.detector)))
    levels, dose = settings["photons"], ""
    if "photons" not in map(key_of, kept):
        if levels:
            kept += config.as_overrides({"photons": levels})
            dose = f", about {levels[1]:,.0f} photons a pixel"
        else:
            log.warning(f"{path} does not show its dose, so training takes the usual ones. photons= sets it.")
    log.info(f"Like {path}: {scan.geometry}, {settings['xray']}{dose}.")
    geometry, xray, detector = settings["geometry"], settings["xray"], settings["detector"]
    return kept, replace(objects, geometry=geometry, xray=xray, detector=detector, like=scan)
