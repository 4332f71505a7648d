"""A scan's tube, from two sources. A named tube wins over the file's, and single keys change the file's."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dbt_lightning.correction.exposure.beliefs import FROM_HEADER, Alternative, Belief, exactly, measured, stated
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import Contents
from dbt_lightning.scan import Scan
from dbt_lightning.xray import BEHIND_A_GRID, KVP_RANGES, TUBES, XRay

log = logging.getLogger(__name__)

_NONE = exactly(0.0)
_MAKERS_TUBES = {
    "HOLOGIC": ("w_al",),
    "SIEMENS": ("w_rh",),
    "VICTRE": ("w_rh",),
    "GE": ("rh_ag", "rh_rh", "mo_rh", "mo_mo"),
}
_TUBES = TUBES | {"rh_rh": {"anode": "Rh", "filter": "Rh", "absorber": "csi"}}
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


def with_tube(scan: Scan, given: XRay | Mapping[str, Any] | None) -> Scan:
    """A scan that is whole already, with the tube that the user gives in place of its own."""
    if scan.corrected:
        if given:
            log.warning("xray= is not used, since a scan is never corrected twice. Give the scan as it was recorded.")
        log.info(f"The scan is corrected already{f', for {scan.xray}' * bool(scan.xray)}.")
        return scan
    beliefs = _beliefs(scan, given, scan.xray.to_dict() if scan.xray else {}, "as the scan records")
    xray = beliefs.likeliest(scan)
    if xray and xray.kvp and not xray.spectrum and beliefs.tubes and beliefs.tubes[0][1].kvp is None:
        log.warning(f"The scan gives no kVp, so {xray.kvp:g} is assumed from its thickness. xray.kvp= gives it.")
    log.info(beliefs.told(xray))
    return replace(scan, xray=xray)


@dataclass(frozen=True)
class TubeBeliefs:
    """What the user and the file say of a tube, and what is usual where they are silent."""

    source: str
    tubes: Sequence[tuple[float, XRay]] = ()
    """With their probabilities, the likeliest first."""
    kvp: Belief = _NONE
    scatter: Belief = _NONE
    ideal: XRay | None = None
    """The ideal beam, if that is what was named."""
    may_be_ideal: bool = False
    """Whether nothing tells of a tube, so that the views must show that there was one."""

    def likeliest(self, scan: Scan) -> XRay | None:
        if self.may_be_ideal or not self.tubes:
            return self.ideal
        thickness = None if scan.thickness_mm is None else float(scan.thickness_mm)
        return self.tubes[0][1].completed(thickness, scan.geometry.is_ct)

    def told(self, xray: XRay | None) -> str:
        if xray is None:
            return "The tube is unknown, so scatter and beam hardening are not corrected. xray= names it."
        return f"X-rays: {xray}, {self.source}."


def tube_beliefs(
    scan: Scan, given: XRay | Mapping[str, Any] | None, contents: Contents, *, is_ge: bool, shows_air: bool
) -> TubeBeliefs:
    """For a file that is not our own. A header that describes a tube which cannot be modelled is refused."""
    maker = contents.mammogram.maker if contents.mammogram else ""
    if not isinstance(given, XRay) and (
        doubts := [why for key, why in contents.xray_doubts.items() if key not in (given or ())]
    ):
        if scan.geometry.is_ct and not given:
            return TubeBeliefs("", may_be_ideal=True)
        raise InputError(f"The header does not describe a usable tube: {'; '.join(doubts)}. {_NAME_IT}")
    beliefs = _beliefs(scan, given, contents.xray, "from the DICOM header", "GE" if is_ge else maker)
    # Where air is saturated no scatter can show, and a maker's name must do.
    return beliefs if shows_air or maker not in _MAKERS_TUBES else replace(beliefs, may_be_ideal=False)


def _beliefs(
    scan: Scan, given: XRay | Mapping[str, Any] | None, recorded: Mapping[str, Any], source: str, maker: str = ""
) -> TubeBeliefs:
    changes = {} if isinstance(given, XRay) else dict(given or {})
    is_unknown = not given and not {"anode", "filter", "kvp"} & set(recorded)
    if isinstance(given, XRay):
        tubes, source = [(1.0, _named(given, recorded))], "as given"
        fixed = {key for key in ("kvp", "grid") if getattr(given, key) is not None}
        fixed |= {"scatter_scale"} if given.scatter_scale != 1 else set()
    else:
        if changes and not {"anode", "filter", "kvp"} & set(recorded) and not {"anode", "filter"} <= set(changes):
            raise InputError(f"xray.{min(changes)} needs a tube to change, and the scan names none. {_NAME_IT}")
        known, fixed = {**recorded, **changes}, {key for key, value in changes.items() if value is not None}
        tubes = [(share, _built({**keys, **recorded}, changes)) for share, keys in _usual_tubes(known, maker)]
        source = (
            "as the views suggest"
            if is_unknown
            else source + f", with {' and '.join(changes)} as given" * bool(changes)
        )
        source += ", and what is usual for the rest" * (not is_unknown and not {"anode", "filter"} <= set(known))
    xray = tubes[0][1]
    if xray.is_ideal:
        return TubeBeliefs(source, ideal=xray)
    whole = xray.completed(None if scan.thickness_mm is None else float(scan.thickness_mm), scan.geometry.is_ct)
    assert whole.kvp is not None
    if "kvp" in fixed or xray.spectrum:
        kvp = exactly(whole.kvp)
    else:
        kvp = stated(whole.kvp, FROM_HEADER, (0.3, 0.8), (0.01, 4)) if xray.kvp else measured(whole.kvp, 3)
    if fixed & {"grid", "scatter_scale"} or not xray.scatter:
        scatter = exactly(whole.scatter_scale)
    elif xray.grid is False or whole.scatter_scale != 1:
        scatter = _scatter(0.98 if whole.scatter_scale != 1 else 0.02, FROM_HEADER)
    else:
        has_grid = maker == "GE" or (xray.anode, xray.filter) == ("Rh", "Ag")
        scatter = _scatter(0.85 if has_grid else 0.1, "as usual for such a unit")
    return TubeBeliefs(source, tubes, kvp, scatter, may_be_ideal=is_unknown)


def _scatter(chance_of_grid: float, source: str) -> Belief:
    """A grid's transmission is only assumed, and without one the model of scatter may be off."""
    kinds = [(chance_of_grid, BEHIND_A_GRID, 0.3, 0.15), (1 - chance_of_grid, 1.0, 0.15, 0.25)]
    (likely, scale, doubt, deviation), (unlikely, other, _, spread) = sorted(kinds, reverse=True)
    return [
        Alternative(likely * (1 - doubt), scale, 0, source),
        Alternative(likely * doubt, scale, deviation),
        Alternative(unlikely * 0.7, other),
        Alternative(unlikely * 0.3, other, spread),
    ]


def _usual_tubes(known: Mapping[str, Any], maker: str) -> list[tuple[float, dict[str, Any]]]:
    """The tubes that agree with what is known of the anode and the filter. The maker's own are far likelier."""
    if {"anode", "filter"} <= set(known):
        return [(1.0, {})]
    usual = _MAKERS_TUBES.get(maker, ())
    fitting = [
        (1.0 if name in usual else 0.003 if usual else 0.3 if keys["anode"] == "W" else 0.1, keys)
        for name, keys in _TUBES.items()
        if all(known.get(key, keys[key]) == keys[key] for key in ("anode", "filter"))
        and (known.get("kvp") or 0) <= KVP_RANGES[keys["anode"]][1]
    ]
    return sorted(fitting, key=lambda each: -each[0]) or [(1.0, TUBES["w_al"])]


def _built(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> XRay:
    try:
        return changed(keys, changes)
    except InputError as error:
        if changes:
            raise
        raise InputError(f"The header does not describe a usable tube: {error} {_NAME_IT}") from None


def _named(xray: XRay, recorded: Mapping[str, Any]) -> XRay:
    """What a named tube leaves open comes from the file, as far as that tube can have it."""
    if xray.anode in (None, "any") or xray.spectrum:
        return xray
    if xray.grid is None and xray.scatter_scale == 1:
        xray = replace(xray, grid=recorded.get("grid"), scatter_scale=recorded.get("scatter_scale", 1.0))
    for key in ("kvp", *["filter_mm"] * (recorded.get("filter") == xray.filter)):
        if getattr(xray, key) is None and key in recorded:
            with suppress(InputError):
                xray = replace(xray, **{key: recorded[key]})
    return xray
