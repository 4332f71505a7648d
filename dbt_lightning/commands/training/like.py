"""`like=SCAN`: training for the scanner, tube, detector and dose of one of the user's scans."""

import logging
from dataclasses import replace
from pathlib import Path

from dbt_lightning import config
from dbt_lightning.commands.read_scan import READING_KEYS, Reader
from dbt_lightning.commands.settings import Choice, detector_of
from dbt_lightning.commands.training.objects import Objects
from dbt_lightning.commands.training.settings import Changes
from dbt_lightning.correction.alignment.geometry_checks import require_geometry
from dbt_lightning.errors import InputError
from dbt_lightning.training.data.rehearsal import simulation_of

log = logging.getLogger(__name__)

_GROUPS = ("geometry", "xray", "detector")


def like_a_scan(changes: Changes, config_dir: Path | None, objects: Objects) -> tuple[Changes, Objects]:
    """The job's changes and objects, with what the scan decides in place of the keys that say how to read it."""
    if objects.data is not None:
        raise InputError("like= has no effect beside a DataModule, which has its own scanner. Give one of them.")
    kept, reading = Changes(), Changes()
    groups = {name: Choice(changes.get(name) or getattr(objects, name), {}) for name in _GROUPS}
    for key, value in changes.items():
        first, _, rest = key.partition(".")
        if key == "geometry.binning" or first not in {"like", *_GROUPS, *READING_KEYS}:
            kept[key] = value
        elif first in _GROUPS and rest:
            config.set_nested(groups[first].changes, rest.split("."), value)
        elif first not in ("like", *_GROUPS):
            reading[key] = value
    source = objects.like or Path(str(changes["like"]))
    path = source if isinstance(source, Path) else "the scan"
    scan = Reader(config_dir, geometry=groups["geometry"], xray=groups["xray"], **reading)(source)
    require_geometry(scan, align=False)  # its pixels are not trained on, so motion in them does no harm
    if scan.xray is None:
        log.warning(f"{path} does not name its tube, so training takes an ideal beam. If it is a real one, add xray=.")
    settings = simulation_of(replace(scan, detector=detector_of(groups["detector"], config_dir, scan.detector)))
    levels, dose = settings["photons"], ""
    if "photons" not in kept:
        if levels:
            kept["photons"] = list(levels)
            dose = f", about {levels[1]:,.0f} photons a pixel"
        else:
            log.warning(f"{path} does not show its dose, so training takes the usual ones. photons= sets it.")
    log.info(f"Like {path}: {scan.geometry}, {settings['xray']}{dose}.")
    geometry, xray, detector = settings["geometry"], settings["xray"], settings["detector"]
    return kept, replace(objects, geometry=geometry, xray=xray, detector=detector, like=scan)
