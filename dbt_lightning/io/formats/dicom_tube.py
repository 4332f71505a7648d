"""The tube that a DICOM header describes (PS3.3 C.8.7.8 to C.8.7.11, and their macros in multi-frame images)."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.io.formats.dicom_frames import Frame
from dbt_lightning.xray import BEHIND_A_GRID, FILTERS, KVP_RANGES

if TYPE_CHECKING:
    from pydicom import Dataset

_SYMBOLS = {
    "TUNGSTEN": "W", "MOLYBDENUM": "Mo", "RHODIUM": "Rh", "ALUMINUM": "Al", "ALUMINIUM": "Al", "SILVER": "Ag",
    "COPPER": "Cu", "TITANIUM": "Ti", "BERYLLIUM": "Be",
}  # fmt: skip
_ABSORBERS = {"DIRECT": "se", "SCINTILLATOR": "csi"}
_GRID_IN = {"FIXED", "FOCUSED", "RECIPROCATING", "PARALLEL", "CROSSED", "IN"}
_GRID_OUT = {"NONE", "NO", "NOT", "OUT"}
_KVP_SPREAD = 1.0


def read_tube(frames: Sequence[Frame]) -> tuple[dict[str, str | float], dict[str, str]]:
    """The keys of `XRay` that the views' headers give, and why each unusable key is so."""
    keys: dict[str, str | float] = {}
    doubts: dict[str, str] = {}
    anodes = {_symbol(word) for frame in frames for word in _words(frame.get("AnodeTargetMaterial"))}
    if len(anodes) == 1 and anodes <= set(KVP_RANGES):
        keys["anode"] = anodes.pop()
    elif anodes:
        doubts["anode"] = f"its anode is {' and '.join(sorted(anodes))}, and only one of W, Mo or Rh can be modelled"

    layers = sorted({layer for frame in frames for layer in _filters(frame)})
    if len(materials := {layer[0] for layer in layers}) == 1 and materials <= set(FILTERS):
        keys["filter"] = materials.pop()
        low, high = min(layer[1] for layer in layers), max(layer[2] for layer in layers)
        if high:
            keys["filter_mm"] = round((low + high) / 2, 6)
    elif materials:
        found = " and ".join(sorted(materials))
        doubts["filter"] = f"its filter is {found}, and only one of {', '.join(FILTERS)} can be modelled"

    voltages = [value for frame in frames for value in _numbers(frame.get("KVP")) if value]
    if voltages and np.ptp(voltages) <= _KVP_SPREAD:
        keys["kvp"] = round(float(np.mean(voltages)), 2)
    elif voltages:
        doubts["kvp"] = f"its views range from {min(voltages):g} to {max(voltages):g} kVp"

    middle = frames[len(frames) // 2]
    absorbers = [_ABSORBERS[word] for word in _words(middle.get("DetectorType")) if word in _ABSORBERS]
    if absorbers or "anode" in keys:
        keys["absorber"] = absorbers[0] if absorbers else "se" if keys["anode"] == "W" else "csi"
    if (grid := set(_words(middle.get("Grid")))) & _GRID_IN and not grid & _GRID_OUT:
        keys["scatter_scale"] = BEHIND_A_GRID
    elif grid & _GRID_OUT:
        keys["grid"] = False
    return keys, doubts


def _filters(frame: Frame) -> list[tuple[str, float, float]]:
    """Each material with its least and greatest thickness, which are 0 if unstated.

    A beryllium window is left out, since every nominal spectrum has one.
    """
    total: dict[str, np.ndarray] = {}
    items: Sequence[Dataset | Frame] = frame.items("XRayFilterSequence") or [frame]
    for item in items:
        materials = [_symbol(word) for word in _words(item.get("FilterMaterial"))]
        stated = [_numbers(item.get(f"FilterThickness{end}")) for end in ("Minimum", "Maximum")]
        stated = [values for values in stated if len(values) == len(materials)]
        for index, material in enumerate(materials):
            sizes = [values[index] for values in stated if values[index]] or [0.0]
            total[material] = total.get(material, 0) + np.array([min(sizes), max(sizes)])
    return [(name, float(low), float(high)) for name, (low, high) in total.items() if name not in ("Be", "None")]


def _values(value: object) -> list[str]:
    several = value if isinstance(value, Sequence) and not isinstance(value, str | bytes) else [value]
    return [] if value is None else [str(each).strip() for each in several]


def _words(value: object) -> list[str]:
    return [word[:16] for each in _values(value) for word in re.findall("[A-Z]+", each.upper())]


def _symbol(word: str) -> str:
    return _SYMBOLS.get(word, word.capitalize())


def _numbers(value: object) -> list[float]:
    """0 stands for one that is no positive number."""
    texts = [text.replace(",", ".") for text in _values(value)]
    found = [float(text) if re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else 0.0 for text in texts]
    return [number if math.isfinite(number) else 0.0 for number in found]
