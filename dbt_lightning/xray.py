"""The X-ray beam of one acquisition, as a value."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from dbt_lightning.errors import InputError, suggest

KVP_RANGES = {"W": (20.0, 80.0), "Mo": (20.0, 50.0), "Rh": (20.0, 50.0)}
FILTERS = ("Al", "Rh", "Ag", "Mo", "Cu", "Ti")
ABSORBERS = ("se", "csi", "ideal")
SPECTRUM_KEV = (5.0, 80.0)
BEHIND_A_GRID = 0.3  # assumed: the share of the scatter ratio that is left

TUBES: dict[str, dict[str, Any]] = {
    "w_al": {"anode": "W", "filter": "Al"},
    "w_rh": {"anode": "W", "filter": "Rh"},
    "w_ag": {"anode": "W", "filter": "Ag"},
    "mo_mo": {"anode": "Mo", "filter": "Mo", "absorber": "csi"},
    "mo_rh": {"anode": "Mo", "filter": "Rh", "absorber": "csi"},
    "rh_ag": {"anode": "Rh", "filter": "Ag", "absorber": "csi"},
}

_USUAL_FILTER_MM = {"Al": 0.7, "Rh": 0.05, "Ag": 0.05, "Mo": 0.03, "Cu": 0.3, "Ti": 1.0}
_THIN_FILTER_MM = {("Mo", "Rh"): 0.025, ("Rh", "Rh"): 0.025, ("Rh", "Ag"): 0.03}
_THICKEST_FILTER_MM = {"Al": 10.0, "Ti": 3.0, "Cu": 1.0}
# Assumed: the kVp for 20 and for 80 mm, as automatic exposure control would choose it.
_USUAL_KVP = {("W", "Al"): (26, 38), ("W", "Rh"): (26, 32), ("Mo", "Mo"): (25, 30), ("Rh", "Ag"): (32, 34)}
_CT_KVP, _CT_ALUMINIUM_MM = 49.0, 1.7  # a half-value layer of 1.4 mm of Al (Fu et al. 2020)
_UNKNOWN_THICKNESS_MM = 50.0


@dataclass(frozen=True, kw_only=True)
class XRay:
    """The tube, what lies in the beam beside the breast, and what absorbs it.

    The defaults are the ideal beam, of one energy and with no scatter. `XRay.named("w_al", kvp=30)` is a real one.
    """

    anode: str | None = None
    """W, Mo or Rh. None is the ideal beam, and "any" draws a tube for each simulated phantom."""
    filter: str | None = None
    filter_mm: float | None = None
    """None takes what is usual for the anode and the filter."""
    kvp: float | None = None
    """None takes what is usual for the breast's thickness, or 49 for breast CT."""
    paddle_mm: float = 2.4
    """Of PMMA. Breast CT has neither paddle nor support."""
    support_mm: float = 1.0
    """Of carbon fibre."""
    absorber: Literal["se", "csi", "ideal"] = "se"
    """The detector weights photons by their energy. An ideal one absorbs them all."""
    absorber_mm: float | None = None
    """None takes 0.2 mm, or 0.6 mm for breast CT."""
    scatter: bool | Literal["monte_carlo"] = True
    """Whether scatter reaches the detector. "monte_carlo" simulates it exactly and slowly."""
    scatter_scale: float = 1.0
    """A factor on the scatter: under 1 behind a grid."""
    grid: bool | None = None
    """Whether there is an anti-scatter grid, or None if nobody said. True makes `scatter_scale` 0.3, unless that is
    set."""
    scatter_photons: int = 60_000_000
    """Monte Carlo histories for a whole scan."""
    spectrum: tuple[tuple[float, float], ...] | None = None
    """Pairs of keV and the share of the signal in air at that energy, from a calibration. They replace the nominal
    spectrum, with its paddle, support and absorber."""

    def __post_init__(self) -> None:
        if self.anode not in (None, "any", *KVP_RANGES):
            raise InputError(f"There is no anode '{self.anode}'. {suggest(str(self.anode), KVP_RANGES)}")
        if self.anode is None and (self.filter, self.filter_mm, self.kvp, self.spectrum) != (None,) * 4:
            raise InputError("The ideal beam has no tube to set. Name one too, such as xray=w_al.")
        if self.anode == "any" and (self.filter, self.filter_mm, self.kvp, self.spectrum) != (None,) * 4:
            raise InputError("xray=any draws its own filter and kVp. To set them, name a tube, such as xray=w_al.")
        if self.anode in KVP_RANGES and self.filter not in FILTERS:
            raise InputError(f"There is no filter '{self.filter}'. {suggest(str(self.filter), FILTERS)}")
        if self.absorber not in ABSORBERS:
            raise InputError(f"There is no absorber '{self.absorber}'. {suggest(str(self.absorber), ABSORBERS)}")
        if self.grid not in (True, False, None):
            raise InputError(f"xray.grid must be true or false, not {self.grid}.")
        if self.scatter not in (True, False, "monte_carlo"):
            raise InputError(f"xray.scatter must be true, false or monte_carlo, not {self.scatter}.")
        for name, (low, high) in {
            "kvp": KVP_RANGES.get(self.anode or "", (0, 0)),
            "filter_mm": (0, _THICKEST_FILTER_MM.get(self.filter or "", 0.3)),
            "paddle_mm": (0, 10),
            "support_mm": (0, 10),
            "absorber_mm": (0.01, 5),
            "scatter_scale": (0, 3),
            "scatter_photons": (1e5, 1e10),
        }.items():
            if (value := getattr(self, name)) is not None and not low <= value <= high:
                raise InputError(f"xray.{name} must be from {low:g} to {high:g} for this tube, not {value:g}.")
        if self.spectrum is not None:
            object.__setattr__(self, "spectrum", _checked_spectrum(self.spectrum))

    @classmethod
    def named(cls, name: str, **changes: Any) -> "XRay":
        """One of the tubes of `xray=`, with some keys changed."""
        known = {"ideal": {}, "any": {"anode": "any"}, **TUBES}
        if name not in known:
            raise InputError(f"There is no xray called '{name}'. {suggest(name, known)}")
        return cls(**known[name] | changes)

    @property
    def is_ideal(self) -> bool:
        return self.anode is None

    def completed(self, thickness_mm: float | None, ct: bool = False, rng: np.random.Generator | None = None) -> "XRay":
        """With every setting filled in for this breast. Only with `rng` can "any" become a tube."""
        if self.anode is None:
            return self
        thickness = thickness_mm or _UNKNOWN_THICKNESS_MM
        if self.anode == "any":
            if rng is None:
                raise InputError("xray=any is for simulating. To correct a scan, name its tube, such as xray=w_al.")
            return self._drawn(thickness, ct, rng)
        assert self.filter is not None
        tube = self.anode, self.filter
        filter_mm = _CT_ALUMINIUM_MM if ct and self.filter == "Al" else _USUAL_FILTER_MM[self.filter]
        kvp = _CT_KVP if ct else float(round(np.interp(thickness, (20, 80), _USUAL_KVP.get(tube, (27, 33)))))
        return replace(
            self,
            kvp=kvp if self.kvp is None else self.kvp,
            filter_mm=_THIN_FILTER_MM.get(tube, filter_mm) if self.filter_mm is None else self.filter_mm,
            scatter_scale=BEHIND_A_GRID if self.grid and self.scatter_scale == 1 else self.scatter_scale,
            absorber_mm=self.absorber_mm or (0.6 if ct else 0.2),
            paddle_mm=0.0 if ct else self.paddle_mm,
            support_mm=0.0 if ct else self.support_mm,
        )

    def _drawn(self, thickness_mm: float, ct: bool, rng: np.random.Generator) -> "XRay":
        """Molybdenum's soft beam is used only on thin breasts."""
        names = ["w_al", "w_al", "w_rh", "w_rh", "w_ag", "rh_ag"] + ["mo_mo", "mo_rh"] * int(thickness_mm < 45)
        keys = TUBES["w_al"] | {"absorber": "csi"} if ct else TUBES[names[rng.integers(len(names))]]
        keys = keys if self.absorber == XRay.absorber else keys | {"absorber": self.absorber}
        usual = replace(self, **keys).completed(thickness_mm, ct)
        assert usual.kvp is not None and usual.filter_mm is not None
        kvp = usual.kvp + (0 if ct else float(rng.integers(-2, 3)))
        return replace(usual, kvp=kvp, filter_mm=round(usual.filter_mm * rng.uniform(0.9, 1.1), 4))

    def to_dict(self) -> dict[str, Any]:
        """Plain values, which `XRay(**...)` turns back into this one."""
        return asdict(self) | {"spectrum": self.spectrum and [list(pair) for pair in self.spectrum]}

    def __str__(self) -> str:
        if self.anode in (None, "any"):
            return "a tube drawn for each phantom" if self.anode else "an ideal beam"
        if self.spectrum:
            return "a calibrated beam"
        foil = "" if self.filter_mm is None else f" {self.filter_mm:g} mm"
        return f"{self.anode}/{self.filter}{foil}" + ("" if self.kvp is None else f" at {self.kvp:g} kVp")


def _checked_spectrum(pairs: Iterable[Sequence[float]]) -> tuple[tuple[float, float], ...]:
    low, high = SPECTRUM_KEV
    try:
        table = tuple((float(energy), float(share)) for energy, share in pairs)
    except (TypeError, ValueError):
        table = ()
    valid = all(low <= energy <= high and 0 <= share < math.inf for energy, share in table)
    if not valid or not sum(share for _, share in table) or len(table) > 1000:
        raise InputError(
            f"xray.spectrum must list up to 1000 [keV, share] pairs, from {low:g} to {high:g} keV, with shares of 0 or "
            "more. `dbt calibrate` writes one."
        )
    return table
