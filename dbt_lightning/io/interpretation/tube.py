"""A scan's tube, from two sources. A named tube wins over the file's, and single keys change the file's."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dbt_lightning._warnings import warn
from dbt_lightning.errors import InputError
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

_NEEDED = {"anode": "anode", "filter": "filter", "kvp": "kVp"}
_TRUE_OF_IDEAL = {
    "scatter": False,
    "scatter_scale": 0,
    "grid": False,
    "absorber": "ideal",
    "paddle_mm": 0,
    "support_mm": 0,
}
_IN_A_SPECTRUM = {"anode", "filter", "filter_mm", "kvp", "absorber", "absorber_mm"}
_NAME_IT = "Name the tube, as in xray=w_al xray.kvp=30, or give xray=ideal if the data need no correction."


def changed(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> XRay:
    """The beam that has these keys, after the changes. A change that could have no effect is refused."""
    other_filter = changes.get("filter", keys.get("filter")) != keys.get("filter")
    reset = ({"filter_mm": None} if other_filter else {}) | ({"scatter_scale": 1.0} if "grid" in changes else {})
    xray = XRay(**{**keys, **reset, **changes})
    given = {key for key, value in changes.items() if value is not None}
    if xray.is_ideal and (idle := {key for key in given if changes[key] != _TRUE_OF_IDEAL.get(key)}):
        raise InputError(f"xray.{min(idle)} has no effect on the ideal beam. Name a tube too, such as xray=w_al.")
    if xray.spectrum and "spectrum" not in given and (idle := given & _IN_A_SPECTRUM):
        raise InputError(f"xray.{min(idle)} has no effect on a calibrated spectrum. Remove it, or name another tube.")
    return XRay() if xray.is_ideal else xray


def with_tube(
    scan: Scan,
    given: XRay | Mapping[str, Any] | None,
    header: Mapping[str, Any] | None = None,
    doubts: Mapping[str, str] | None = None,
    *,
    usually_has_grid: bool = False,
) -> Scan:
    """The scan with its tube filled in. `header` and `doubts` are what `Contents` has; a scan's own tube serves too."""
    if scan.corrected:
        log.info(f"The scan is corrected already{f', for {scan.xray}' * bool(scan.xray)}.")
        if given:
            warn("xray= is not used, since a scan is never corrected twice. Give the scan as it was recorded.")
        return scan
    recorded, doubts = dict(scan.xray.to_dict() if scan.xray else header or {}), doubts or {}
    source = "as the scan records" if scan.xray else "from the DICOM header"
    if isinstance(given, XRay):
        xray, source = _named(given, recorded, doubts)
    elif given:
        if not scan.xray and not {"anode", "filter"} <= {*recorded, *given}:
            raise InputError(f"xray.{min(given)} needs a tube to change, and the scan names none. {_NAME_IT}")
        xray, source = changed(recorded, given), f"{source}, with {' and '.join(given)} as given"
        settled = {*given, "scatter_scale"} if "grid" in given else set(given)
        _warn({key: why for key, why in doubts.items() if key not in settled})
    elif (found := scan.xray or _from_header(recorded, doubts)) is None:
        log.info("The tube is unknown, so scatter and beam hardening are not corrected. xray= names it.")
        return scan
    else:
        xray = found
    thickness = None if scan.thickness_mm is None else float(scan.thickness_mm)
    whole = xray.completed(thickness, scan.geometry.is_ct)
    if whole.kvp != xray.kvp and not whole.spectrum:
        warn(
            f"The scan gives no single kVp, so {whole.kvp:g} is assumed, as usual for such a breast. A wrong one "
            "shifts the attenuation and the glandularity: give xray.kvp=."
        )
    may_have_grid = usually_has_grid or (whole.anode, whole.filter) == ("Rh", "Ag")
    is_unsaid = whole.grid is None and whole.scatter_scale == 1 and whole.scatter and not whole.is_ideal
    is_known = (
        "scatter_scale" in doubts or recorded.get("grid") is False or (scan.xray and scan.xray.scatter_scale == 1)
    )
    if may_have_grid and is_unsaid and not is_known and not scan.geometry.is_ct:
        warn(
            "GE takes its tomosynthesis behind an anti-scatter grid, and this scan is corrected as if it had none. "
            "With a grid, that removes too much scatter and can double the glandularity. Give xray.grid=true, or "
            "xray.grid=false."
        )
    log.info(f"X-rays: {whole}, {source}.")
    return replace(scan, xray=whole)


def _named(xray: XRay, recorded: dict[str, Any], doubts: Mapping[str, str]) -> tuple[XRay, str]:
    """What a named tube leaves open comes from the file."""
    if xray.anode in (None, "any") or xray.spectrum:
        return xray, "as given"
    if "scatter_scale" in doubts and xray.scatter and xray.scatter_scale == 1 and xray.grid is None:
        warn(
            "The header tells of a grid, but xray= has the scatter of none. Add xray.grid=true, or "
            "xray.scatter_scale=0.3."
        )
    shared = ["kvp", *["filter_mm"] * (recorded.get("filter") == xray.filter)]
    source = "as given"
    for key in (key for key in shared if getattr(xray, key) is None and recorded.get(key) is not None):
        try:
            xray, source = replace(xray, **{key: recorded[key]}), f"{source}, {key} from the scan"
        except InputError as error:
            warn(f"The scan's {key} is not used: {error}")
    return xray, source


def _from_header(header: dict[str, Any], doubts: Mapping[str, str]) -> XRay | None:
    if not _NEEDED.keys() & {*header, *doubts}:
        return None
    problems = [doubts.get(key, f"it gives no {name}") for key, name in _NEEDED.items() if key not in header]
    try:
        xray = None if problems else XRay(**header)
    except InputError as error:
        xray, problems = None, [str(error).rstrip(".")]
    if xray is None:
        warn(f"The header does not describe a usable tube: {'; '.join(problems)}. {_NAME_IT}")
    else:
        _warn(doubts)
    return xray


def _warn(doubts: Mapping[str, str]) -> None:
    for key in ("filter_mm", "scatter_scale"):
        if key in doubts:
            warn(f"The header describes the tube, but {doubts[key]}. xray.{key}= sets it.")
