"""What `dose` irradiates a breast with: what the user gives, or else what its exam used, or else an assumption."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from dbt_lightning import config
from dbt_lightning._warnings import warn
from dbt_lightning.analysis.dose import Tube
from dbt_lightning.analysis.dose.room import Plates
from dbt_lightning.commands.breasts import Breast, BreastReader
from dbt_lightning.commands.scanner import is_described, whole_scanner
from dbt_lightning.commands.settings import choice, refuse
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Geometry
from dbt_lightning.physics.materials import CARBON_FIBRE, PMMA
from dbt_lightning.xray import XRay

Origin = Literal["given", "exam", "assumed"]
TubeKeys = Mapping[str, object]

_DEFAULT_GEOMETRY = "dbtor_fan"  # the paper's, and its field grows to cover any length of breast
_LIKELY_SIDE_MM = (10, 400)


@dataclass(frozen=True)
class Irradiation:
    geometry: Geometry
    geometry_name: str
    tube: Tube
    plates: Plates
    air_kerma_mgy: float
    origins: dict[str, Origin]
    """Of the geometry, the tube and the air kerma."""

    @classmethod
    def of(
        cls,
        breast: Breast,
        reader: BreastReader,
        angles_deg: list[float] | None,
        tube: Tube | TubeKeys,
        energy_kev: float | None,
        air_kerma_mgy: float | None,
    ) -> "Irradiation":
        _check_size(breast)
        exam = breast.provenance
        xray, kerma = (exam.tube, exam.air_kerma_mgy) if exam else (None, None)
        is_named = is_described(reader.geometry)
        origins = {
            "geometry": _origin(is_named, exam is not None),
            "tube": _origin(energy_kev is not None or tube not in ({}, Tube()), xray is not None),
            "air_kerma_mgy": _origin(air_kerma_mgy is not None, kerma is not None),
        }
        if exam and not is_named:
            if angles_deg is not None or choice(reader.geometry).changes:
                raise InputError(
                    "This volume is irradiated with its exam's own views, which cannot be changed one key at a time. "
                    "To use others, name a scanner with geometry=NAME."
                )
            geometry, name = exam.geometry, "exam"
        else:
            scanner = whole_scanner(reader.geometry, reader.config_dir, breast.scanner_name or _DEFAULT_GEOMETRY)
            if angles_deg is not None:
                refuse("this geometry lists per-view vectors", angles_deg=bool(scanner.vectors))
                scanner = replace(scanner, angles_deg=angles_deg)
            geometry, name = scanner.build(float(breast.grid.size_mm[0])), scanner.name
        if breast.attenuation is not None:  # a phantom, or a scan in the ideal beam, had no exposure to differ from
            if origins["geometry"] == "assumed" and not breast.scanner_name:
                warn(f"This volume has no record of its scanner, so the dose is that in {name}. Give geometry=NAME.")
            if origins["tube"] == "assumed" and not (exam and exam.xray):
                warn(
                    "This volume has no record of its tube, so the dose is that from a usual one, and not its exam's. "
                    "Give tube.kvp=, tube.filter= and tube.filter_mm=."
                )
        plates = Plates((PMMA, xray.paddle_mm), (CARBON_FIBRE, xray.support_mm)) if xray else Plates()
        chosen = tube_from(tube, xray if energy_kev is None else None)
        return cls(geometry, name, chosen, plates, air_kerma_mgy or kerma or 1.0, origins)


def tube_from(given: Tube | TubeKeys, exam: XRay | None = None) -> Tube:
    """A tube that is given whole, or else the exam's with the given keys changed."""
    if isinstance(given, Tube) and given != Tube():
        return given
    keys = {} if isinstance(given, Tube) else dict(given)
    known = {name: getattr(exam, name) for name in ("anode", "filter", "filter_mm", "kvp")} if exam else {}
    if "hvl_mm_al" in keys or keys.get("filter", known.get("filter")) != known.get("filter"):
        known.pop("filter_mm", None)
    return config.build(Tube, known | keys, "tube")


def _origin(is_given: bool, is_recorded: bool) -> Origin:
    return "given" if is_given else "exam" if is_recorded else "assumed"


def _check_size(breast: Breast) -> None:
    """A dose to an object of the wrong size would pass for a breast's."""
    present = breast.labels > 0
    counts = [present.any(axis=tuple({0, 1, 2} - {axis})).sum() for axis in range(3)]
    sides = [count * mm for count, mm in zip(counts, breast.grid.voxel_mm, strict=True)]
    if any(counts) and not _LIKELY_SIDE_MM[0] <= max(sides) <= _LIKELY_SIDE_MM[1]:
        size = " x ".join(f"{mm:.4g}" for mm in sides)
        raise InputError(f"The breast measures {size} mm (z, y, x), which no breast does. Give voxel_mm= in mm.")
