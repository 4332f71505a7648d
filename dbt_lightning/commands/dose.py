"""The mean glandular dose to a breast, by Monte Carlo photon transport."""

import logging
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from dbt_lightning._warnings import collecting
from dbt_lightning.analysis.density import glandularity_percent
from dbt_lightning.analysis.density.drawing import Layer, draw_layers, tissue_layer
from dbt_lightning.analysis.dose import Tube, mean_glandular_dose, tg195
from dbt_lightning.analysis.dose.breast import DEFAULT_PHOTONS, Dose
from dbt_lightning.analysis.dose.exposure import check_exposure
from dbt_lightning.commands.breasts import Breast, BreastReader, Outputs
from dbt_lightning.commands.declaration import command, settings_of
from dbt_lightning.commands.irradiation import Irradiation, tube_from
from dbt_lightning.commands.many_volumes import for_each, several
from dbt_lightning.commands.results import Result
from dbt_lightning.commands.settings import VolumeLike
from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.physics.transport import check_sampling

log = logging.getLogger(__name__)

_CASE_PHOTONS = 10_000_000
_SUMMARY = ("mean_glandular_dose_mgy", "uncertainty_mgy", "glandularity_percent")


@dataclass(frozen=True)
class _Beam:
    """The arguments that `mean_glandular_dose` and `tg195` share. dose.json records them."""

    air_kerma_mgy: float | None
    photons: int
    seed: int
    energy_kev: float | None
    tube: Tube | Keys


@command(BreastReader, out="dose.json")
def dose(
    volume: VolumeLike | Sequence[VolumeLike] | None = None,
    *,
    case: Literal["tg195"] | None = None,
    angles_deg: list[float] | None = None,
    air_kerma_mgy: float | None = None,
    energy_kev: float | None = None,
    tube: Tube | Annotated[Keys, Tube] | None = None,
    photons: int | None = None,
    seed: int = 0,
    out: Path | None = None,
    format: str = "npy",
    overwrite: bool = False,
    **reading: object,
) -> Result | list[Result | None]:
    """The mean glandular dose to a breast, by Monte Carlo photon transport. It needs the extra `dose`.

    A volume from `reconstruct` is irradiated as in its exam: with that tube, geometry and air kerma, unless you give
    others.

    Args:
        volume: A reconstruction or a labelled phantom, as `density` takes it, or several.
        case: "tg195" is case 3 of AAPM Report 195, in place of a volume and a geometry.
        angles_deg: The views' angles, in place of the geometry's or of the case's 0.
        air_kerma_mgy: The whole scan's, without scatter: on top of the breast in DBT, and on the axis in CT. If it is
            not known, 1.
        energy_kev: One energy, in place of a spectrum.
        tube: The spectrum, as in `{"kvp": 28, "hvl_mm_al": 0.53}`. If unknown, W/Rh by thickness, or W/Al in CT.
        photons: Histories to follow: by default 2 million for a volume, and 10 million for the case.
        out: A JSON file to write, with the dose map in mGy and a picture beside it.
        format: The map's, such as nii.gz.
        overwrite: Whether to replace outputs that exist.
        reading: The keys of `density`. `geometry` also gives the views.

    Returns:
        `mean_glandular_dose_mgy` and the rest of dose.json, and the (z, y, x) map as `dose_map_mgy`.

    Examples:
        ```sh
        dbt dose volume=volume.nii.gz out=dose.json
        dbt dose volume=phantom.mhd geometry=siemens_inspiration air_kerma_mgy=5 tube.kvp=28 tube.hvl_mm_al=0.53
        dbt dose volume=volume.npy voxel_mm=[1,0.2,0.2] energy_kev=20 out=dose.json
        dbt dose volume='volumes/*.nii.gz' out=doses    # a folder, with summary.csv
        dbt dose case=tg195 angles_deg=[0] energy_kev=16.8 photons=10000000 out=dose.json
        ```
    """
    photons = photons if photons is not None else _CASE_PHOTONS if case else DEFAULT_PHOTONS
    check_sampling(photons, seed)
    if not isinstance(tube, Tube):
        tube = {key: value for key, value in (tube or {}).items() if value is not None}
    if case and energy_kev is None and tube in ({}, Tube()):
        energy_kev = tg195.ENERGY_KEV
    check_exposure(1.0 if air_kerma_mgy is None else air_kerma_mgy, energy_kev, None)
    beam, reader = _Beam(air_kerma_mgy, photons, seed, energy_kev, tube), settings_of(BreastReader, reading, dose)
    if case is None:
        measure = partial(_volume, reader, angles_deg, beam, format)
        if volumes := several(volume):
            return for_each(measure, volumes, _SUMMARY, out, overwrite)
        return measure(volume, out, overwrite)
    outputs = Outputs(out, "map", format, overwrite, volume)
    if unused := ["volume"] * (volume is not None) + [key for key in reading if key != "config_dir"]:
        raise InputError(f"case=tg195 has its own breast and geometry. Remove {unused[0]}, or remove case.")
    beam = replace(beam, tube=tube_from(tube), air_kerma_mgy=air_kerma_mgy or 1.0)
    return _case([0.0] if angles_deg is None else angles_deg, beam, outputs)


def _volume(
    reader: BreastReader,
    angles: list[float] | None,
    beam: _Beam,
    format: str,
    volume: object,
    out: Path | None,
    overwrite: bool,
) -> Result:
    outputs = Outputs(out, "map", format, overwrite, volume)
    breast = reader.read(volume, for_dose=True)
    with collecting(breast.warnings) as warnings:
        used = Irradiation.of(breast, reader, angles, beam.tube, beam.energy_kev, beam.air_kerma_mgy)
        beam = replace(beam, tube=used.tube, air_kerma_mgy=used.air_kerma_mgy)
        origins = ", ".join(f"{key}: {origin}" for key, origin in used.origins.items())
        log.info(f"Irradiating it in {used.geometry.views} views of the geometry '{used.geometry_name}' ({origins}).")
        found = mean_glandular_dose(breast.labels, breast.grid, used.geometry, plates=used.plates, **vars(beam))
    figures: dict[str, object] = {
        "mean_glandular_dose_mgy": found.mean_glandular_dose_mgy,
        "uncertainty_mgy": found.uncertainty_mgy,
        "homogeneous_dose_mgy": found.homogeneous_dose_mgy,
        "homogeneous_uncertainty_mgy": found.homogeneous_uncertainty_mgy,
        "undefined": {"mean_glandular_dose_mgy": "no voxel is gland"} if found.mean_glandular_dose_mgy is None else {},
        "warnings": warnings,
        "glandularity_percent": glandularity_percent(breast.labels),
        "thickness_mm": found.thickness_mm,
        "volume": outputs.source,
        "geometry": used.geometry_name,
        "views": used.geometry.views,
        "origins": used.origins,
    }
    summary = _summary(found, beam)
    log.info(f"{summary}, with {_spectrum(beam, found.tube)}")
    log.info(f"With fat and gland evenly mixed: {_mgy(found.homogeneous_dose_mgy, found.homogeneous_uncertainty_mgy)}")
    return _result(figures | vars(beam), found, breast, [tissue_layer(breast.labels)], summary, outputs)


def _case(angles: list[float], beam: _Beam, outputs: Outputs) -> Result:
    found = tg195.tg195(angles, **vars(beam))
    is_standard = len(angles) == 1 and beam.energy_kev == tg195.ENERGY_KEV
    published = tg195.PUBLISHED_EV_PER_PHOTON.get(angles[0]) if is_standard else None

    values = [found.tissue_ev_per_photon, *found.voi_ev_per_photon]
    errors = [found.tissue_uncertainty_ev_per_photon, *found.voi_uncertainty_ev_per_photon]
    log.info(f"Energy absorbed, in eV per emitted photon, with {_spectrum(beam, found.tube)}:")
    for row, (value, error) in enumerate(zip(values, errors, strict=True)):
        line = f"  {f'box {row}' if row else 'tissue':<7}{value:10.3f} ± {error:<7.3f}"
        log.info(f"{line} TG-195: {published[row]:<8g}({value / published[row] - 1:+.1%})" if published else line)
    log.info(summary := _summary(found, beam))
    figures = {key: value for key, value in vars(found).items() if key.endswith("photon") or isinstance(value, float)}
    return _result(figures | {"case": "tg195", "angles_deg": angles} | vars(beam), found, found, [], summary, outputs)


def _result(
    figures: dict[str, object],
    found: Dose | tg195.Tg195,
    breast: Breast | tg195.Tg195,
    layers: list[Layer],
    summary: str,
    outputs: Outputs,
) -> Result:
    dose_map: np.ndarray = found.dose_map_mgy
    layers = [*layers, Layer(dose_map, "dose (mGy)", {"cmap": "inferno", "vmin": 0, "vmax": dose_map.max()})]
    figure = partial(draw_layers, layers, breast.labels > 0, breast.grid, summary)
    figures |= {"tube": found.tube and asdict(found.tube), "dose_map": outputs.name}
    result = Result(figures | {"voxel_mm": list(breast.grid.voxel_mm)}, figure, dose_map_mgy=dose_map)
    return outputs.written(result, dose_map, breast.grid)


def _mgy(dose: float | None, error: float | None) -> str:
    if dose is None:
        return "undefined (no voxel is gland)"
    decimals = max(1 - math.floor(math.log10(error)), 0) if error else 3
    return f"{dose:.{decimals}f} ± {error:.{decimals}f} mGy"


def _summary(found: Dose | tg195.Tg195, beam: _Beam) -> str:
    amount = _mgy(found.mean_glandular_dose_mgy, found.uncertainty_mgy)
    return f"Mean glandular dose: {amount} for {beam.air_kerma_mgy:g} mGy of air kerma"


def _spectrum(beam: _Beam, tube: Tube | None) -> str:
    if tube is None:
        return f"photons of {beam.energy_kev:g} keV"
    return f"{tube.anode}/{tube.filter} at {tube.kvp:g} kV and a half-value layer of {tube.hvl_mm_al:g} mm Al"
