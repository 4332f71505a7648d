"""What a model was trained on, and the warnings for a scan that is unlike it.

A network gives a convincing picture of any scan, so its result alone never shows that the scan was foreign to it.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dbt_lightning.geometry import Geometry
from dbt_lightning.models.noise import photons_from_noise
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.scan import Scan

Ranges = dict[str, tuple[float, float]]
"""The least and the most of each of `QUANTITIES` that could be measured."""


class Quantity(NamedTuple):
    noun: str
    unit: str
    below: float
    above: float
    """The factors by which a scan may pass the range without a warning."""
    advice: str


_RETRAIN = "Compare with model=mltr, or fine-tune the model (`dbt train init=`)."
_RESCALE = "Check xray=, thickness_mm= and blank=."
_OTHER_CAUSES = " An implant or a spot compression paddle also raises it."
QUANTITIES = {
    "attenuation_per_mm": Quantity("mean attenuation", "/mm", 1.12, 1.12, _RESCALE),
    "line_integral": Quantity("attenuation through the breast", "", 2.5, 1.25, _RESCALE),
    "thickness_mm": Quantity("thickness", " mm", 1.25, 1.08, _RETRAIN),
    "arc_deg": Quantity("arc", "°", 1.1, 1.1, _RETRAIN),
    "photons_per_mm2": Quantity("dose", " photons/mm² over all views", 1.5, 4, _RETRAIN),
    "photons_per_mm": Quantity("dose", " photons/mm over all views", 1.5, 4, _RETRAIN),
}

_FAT_PER_MM = float(attenuation_per_mm("dbt")[Tissue.ADIPOSE])
_PLATEAU_MM = 4.0  # averages out noise and calcifications
_CHEST_WALL_MM = 15.0  # a band that starts further out may hold no part of the breast that reaches the paddle


def acquisition(geometry: Geometry, photons: float | None) -> dict[str, float]:
    """The arc and the dose, for so many photons a pixel in air."""
    key, size = ("photons_per_mm", 1.0) if geometry.is_2d else ("photons_per_mm2", geometry.pixel_mm[0])
    dose = {key: photons * geometry.views / (size * geometry.pixel_mm[1])} if photons else {}
    return {"arc_deg": geometry.arc_deg} | dose


def anatomy(scan: Scan) -> dict[str, float]:
    """How thick one scan's object is, and how much it attenuates where it is thickest."""
    geometry = scan.geometry
    if geometry.is_ct:
        return _across_orbit(scan)
    found = {} if scan.thickness_mm is None else {"thickness_mm": float(scan.thickness_mm)}
    if geometry.is_2d or geometry.grid.low_mm[1] < _CHEST_WALL_MM:
        view = int(np.abs(geometry.angles_deg).argmin())
        values = _smoothed(_view(scan, view, 0), geometry)
        top = values.max()
        found["line_integral"] = through = float(values[values >= top - 0.15 * top.abs()].median())
        if "thickness_mm" in found:
            upright = through * math.cos(math.radians(geometry.angles_deg[view]))
            found["attenuation_per_mm"] = upright / found["thickness_mm"]
    return found


def _view(scan: Scan, index: int, invalid: float) -> Tensor:
    view = scan.projections[index].detach().float()
    return (view if scan.valid is None else view.where(scan.valid[index], invalid)).cpu()


def _smoothed(view: Tensor, geometry: Geometry) -> Tensor:
    window = [min(max(round(_PLATEAU_MM / mm), 1), n) for mm, n in zip(geometry.pixel_mm, view.shape, strict=True)]
    return functional.avg_pool2d(view[None], window)[0]


def _across_orbit(scan: Scan) -> dict[str, float]:
    """Over an orbit, the longest ray through a rounded object is as long as its shadow is wide."""
    geometry, peaks, widths = scan.geometry, [], []
    for index in range(0, geometry.views, math.ceil(geometry.views / 8)):
        view = _view(scan, index, 0)
        row = view[view.sum(1).argmax()]
        peaks.append(float(_smoothed(row[None], geometry).max()))
        shadow = row > 0.25 * peaks[-1]
        if shadow[0] or shadow[-1] or not shadow.any():
            return {}
        ends = np.array([geometry.volume_center_mm, geometry.detector_center_mm[index]]) - geometry.source_mm[index]
        shrink = 1 if geometry.parallel else np.divide(*np.hypot(ends[:, 0], ends[:, 2]))
        widths.append(int(shadow.sum()) * geometry.pixel_mm[1] * float(shrink))
    return {"attenuation_per_mm": sum(peaks) / sum(widths)}


def measure(scan: Scan) -> dict[str, float]:
    """Those of `QUANTITIES` that one scan shows."""
    stated = None
    if scan.blank_counts is not None:  # a corrected scan's vary, and are the true ones in air
        middle = scan.geometry.views // 2
        view, blank = _view(scan, middle, math.inf), torch.as_tensor(scan.blank_counts).expand_as(scan.projections)
        stated = float(blank[middle].cpu()[view <= view.min().clamp(min=0) + 0.1].median())
    # Many files count in the detector's own units, which only the noise gives away.
    seen = photons_from_noise(scan)
    stated = None if scan.exposure and not seen else stated
    photons = seen if seen and not (stated and 0.4 < seen / stated < 2.5) else stated
    return anatomy(scan) | acquisition(scan.geometry, photons)


def spanning(found: Iterable[Mapping[str, float | tuple[float, float]]]) -> Ranges:
    """The ranges that hold all these measurements or ranges."""
    values: dict[str, list[float]] = {}
    for each in found:
        for key, value in each.items():
            values.setdefault(key, []).extend(v for v in np.ravel(value).tolist() if math.isfinite(v))
    return {key: (min(seen), max(seen)) for key, seen in values.items() if seen and key in QUANTITIES}


def tube_warning(name: str, scan: Scan) -> str | None:
    """None if the scan is of one energy without scatter, or has been corrected to that."""
    if scan.corrected or (scan.xray is not None and scan.xray.is_ideal):
        return None
    harm = "A learned model can then draw a convincing breast with its gland erased."
    if scan.xray is None:
        return (
            f"{name} is given a scan whose tube is unknown, so any scatter and beam hardening are left in. {harm} "
            "Name the tube, as in xray=w_al xray.kvp=30, or give xray=ideal for a scan of one energy without scatter."
        )
    return (
        f"{name} is given a scan that is not corrected for its tube (xray= is {scan.xray}). {harm} "
        "Leave out correct=false or, for a model that you call yourself, apply dbt_lightning.correction.correct first."
    )


def range_warnings(name: str, ranges: Ranges, scan: Scan) -> list[str]:
    """A sentence for each quantity in which one scan lies outside `ranges`, with how far."""
    found, warnings = measure(scan), []
    if "attenuation_per_mm" in found and "attenuation_per_mm" in ranges:
        found.pop("line_integral", None)  # it would only repeat the attenuation and the thickness
    for key in (key for key in QUANTITIES if key in found and key in ranges):
        (noun, unit, below, above, advice), value, (low, high) = QUANTITIES[key], found[key], ranges[key]
        below *= 2 if noun == "dose" and scan.corrected else 1  # linearising a hard beam stretches the noise
        if value < low / below or value > high * above:
            trained = " to ".join(dict.fromkeys(map(_number, (low, high))))
            cause = _under_fat(scan, value) or _OTHER_CAUSES * (value > high and not scan.geometry.is_ct)
            cause *= key == "attenuation_per_mm"
            warnings.append(
                f"The scan's {noun} is {_number(value)}{unit}, and {name} was trained on {trained}: "
                f"{_how_far(value, low, high)}.{cause} "
                f"The result may look right and be wrong. {advice}"
            )
    if not ranges and not scan.geometry.is_2d and (sign := _under_fat(scan, found.get("attenuation_per_mm"))):
        value = found["attenuation_per_mm"]
        warnings.append(f"{name} is given a scan whose mean attenuation is {_number(value)}/mm.{sign} {_RESCALE}")
    return warnings


def _under_fat(scan: Scan, per_mm: float | None) -> str:
    if per_mm is None or scan.geometry.is_ct or per_mm > 0.85 * _FAT_PER_MM:
        return ""
    share, thickness = 1 - per_mm / _FAT_PER_MM, float(scan.thickness_mm or 0)
    return f" Over the stated {thickness:.3g} mm that is {share:.0%} less than pure fat's {_FAT_PER_MM:.3f}/mm."


def _how_far(value: float, low: float, high: float) -> str:
    if value > high:
        ratio = value / max(high, 1e-9)
        return f"{ratio - 1:.0%} over the most" if ratio < 3 else f"{_number(ratio)} times the most"
    ratio = value / max(low, 1e-9)
    return f"1/{_number(1 / ratio)} of the least" if 0 < ratio < 1 / 3 else f"{1 - ratio:.0%} under the least"


def _number(value: float) -> str:
    rounded = float(f"{value:.{3 if 100 <= value < 1000 else 2}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 else f"{rounded:g}"
