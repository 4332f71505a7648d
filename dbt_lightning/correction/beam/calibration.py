"""Finding a beam's spectrum from scans of slabs, or of a disc, of a known material."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy
from scipy.ndimage import binary_erosion

from dbt_lightning.correction.beam.linearization import Correction
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.physics import materials
from dbt_lightning.physics.beam import ENERGIES_KEV, air_signal, per_mm
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

MATERIALS = {
    "pmma": materials.PMMA,
    "water": materials.WATER,
    "polyethylene": materials.Material.of(0.94, {"H": 14.37, "C": 85.63}),
    "adipose": materials.ADIPOSE,
    "gland": materials.GLAND,
    "half_gland": materials.breast_mixture(0.5),
}
Shape = Literal["slab", "disc"]

_ROUNDS = 3  # the scatter's estimate depends a little on the spectrum
_POINTS = 24
_STIFFNESS = 0.003  # the misfit that a change of the spectrum's shape by a factor of e must mend
_MOST_MISFIT = 0.03


@dataclass(frozen=True, eq=False)
class Calibration:
    xray: XRay
    """The beam, with its fitted `spectrum`."""
    paths_mm: np.ndarray
    measured: np.ndarray
    """The negative logarithm of the primary behind each path."""
    nominal: np.ndarray
    """The same, as the spectrum that the fit began with has it."""
    fitted: np.ndarray

    def misfit(self, modelled: np.ndarray) -> float:
        return float(np.linalg.norm(modelled - self.measured) / np.linalg.norm(self.measured))


def calibrate_beam(
    scans: Sequence[Scan], sizes_mm: Sequence[float], shape: Shape, material: str, xray: XRay | None = None
) -> Calibration:
    """Reshape a nominal spectrum smoothly until it explains the scans.

    Without `xray`, the start is the W/Al tube that fits best. `sizes_mm` are the slabs' thicknesses or the discs'
    diameters. A disc is solid, with its axis along y.
    """
    if material not in MATERIALS:
        raise InputError(f"There is no material '{material}'. {suggest(material, MATERIALS)}")
    if len(sizes_mm) != len(scans) or not all(1 <= size <= 400 for size in sizes_mm):
        raise InputError(f"Give {len(scans)} size(s) from 1 to 400 mm, one for each scan, not {list(sizes_mm)}.")
    if any(scan.corrected for scan in scans):
        raise InputError("A scan is corrected already. Calibrate from scans as they were recorded.")
    geometry, attenuation = scans[0].geometry, per_mm(MATERIALS[material])
    if shape == "slab" and geometry.is_ct:
        raise InputError("Slabs are for tomosynthesis. In CT, scan a disc or a cylinder, and give diameter_mm=.")
    # A fan beam's little scatter is left to the spectrum to take up.
    generic = XRay.named("w_al", scatter=not (geometry.is_2d or geometry.parallel))
    starts = [xray] if xray and not xray.is_ideal else [replace(generic, kvp=kvp) for kvp in range(22, 81, 2)]
    starts = [replace(start, spectrum=None).completed(None, geometry.is_ct) for start in starts]

    def logarithms(signal: np.ndarray) -> np.ndarray:
        return np.asarray(-np.log(np.exp(-np.outer(paths, attenuation)) @ signal))

    beam = starts[len(starts) // 6]
    for _ in range(_ROUNDS):
        rays = [_rays(scan, size, shape, beam) for scan, size in zip(scans, sizes_mm, strict=True)]
        paths, measured = np.concatenate(rays, axis=1)
        start = min(starts, key=lambda each: float(np.linalg.norm(logarithms(air_signal(each)) - measured)))
        nominal = air_signal(start)
        signal = _fitted(nominal, logarithms, measured)
        table = [(round(kev, 1), float(f"{share:.4g}")) for kev, share in zip(ENERGIES_KEV, signal, strict=True)]
        beam = replace(start, spectrum=tuple(pair for pair in table if pair[1] > 1e-6))
    found = Calibration(beam, paths, measured, logarithms(nominal), logarithms(signal))
    if found.misfit(found.fitted) > _MOST_MISFIT:
        raise InputError(
            f"No spectrum explains these scans: the best misses them by {found.misfit(found.fitted):.0%}. Check the "
            "material, that the sizes are in the scans' order, and that air reads as the blank (blank= or flat=)."
        )
    return found


def _fitted(nominal: np.ndarray, logarithms: Callable[[np.ndarray], np.ndarray], measured: np.ndarray) -> np.ndarray:
    def misfits(shape: np.ndarray) -> np.ndarray:
        errors = logarithms(_reshaped(nominal, shape)) - measured
        return np.append(errors / np.linalg.norm(measured), _STIFFNESS * shape)

    return _reshaped(nominal, scipy.optimize.least_squares(misfits, np.zeros(3), bounds=(-6, 6)).x)


def _reshaped(signal: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """More or less filtration, a tilt, and a wider or narrower spread."""
    mean = signal @ ENERGIES_KEV
    spread = ((ENERGIES_KEV - mean) / np.sqrt(signal @ (ENERGIES_KEV - mean) ** 2)).clip(-3, 3)
    reshaped = signal * np.exp(shape @ [np.minimum((mean / ENERGIES_KEV) ** 3, 6) / 3, spread, spread**2 / 3])
    return np.asarray(reshaped / reshaped.sum())


def _rays(scan: Scan, size_mm: float, shape: Shape, xray: XRay) -> np.ndarray:
    """(2, point): paths in the material, and the primary's negative logarithm, each a mean over like rays."""
    scan = replace(scan, thickness_mm=None)
    correction = Correction.estimate(scan, xray)
    cells = correction.cells
    geometry = scan.geometry if scan.geometry.is_2d else cells.geometry
    signal = (-scan.projections).exp()
    signal, scatter = (
        (signal, cells.spread(correction.scatter, geometry))
        if geometry.is_2d
        else (cells.mean(signal, scan.geometry), correction.scatter)
    )
    measured = -(signal / correction.air - scatter).clamp(min=1e-7).log().numpy()
    if (top := np.percentile(measured, 95)) < 0.03:
        raise InputError("A scan shows no object. If the slab covers the whole detector, give blank= or flat=.")
    if shape == "slab":
        paths = size_mm * cells.spread(cells.secants, geometry).numpy()
        level = np.median((measured / paths)[measured > 0.6 * top])
        reach = round(12 / geometry.pixel_mm[1])  # from the slab's edge, whose rays cross it in part
        block = np.ones((1, 1 if geometry.is_2d else 2 * reach + 1, 2 * reach + 1), bool)
        used = binary_erosion(np.abs(measured / paths / level - 1) < 0.12, block, border_value=1)
    else:
        rows = measured.max(2).mean(0) > 0.95 * measured.max(2).mean(0).max()
        origins, directions = geometry.rays(np.flatnonzero(rows), np.arange(geometry.detector_shape[1]))
        measured, paths = measured[:, rows], _chords(origins, directions, measured[:, rows], size_mm)
        used = paths > (0.15 if geometry.is_2d else 0.6) * size_mm
    if used.sum() < _POINTS:
        raise InputError(f"Too little of a scan shows an even {shape}. It must be at least 40 mm across, and uniform.")
    order = np.argsort(paths[used])
    groups = np.array_split(np.stack([paths[used], measured[used]])[:, order], _POINTS, axis=1)
    return np.stack([group.mean(1) for group in groups], axis=1)


def _chords(origins: np.ndarray, directions: np.ndarray, measured: np.ndarray, diameter_mm: float) -> np.ndarray:
    """Each ray's path through a disc, whose centre is where the views' shadows put it."""
    flat = np.linalg.norm(directions[..., ::2], axis=-1)
    normals = np.stack([-directions[..., 2], directions[..., 0]], -1) / flat[..., None]
    offsets = (normals * origins[..., ::2]).sum(-1)
    weights = np.where(measured > 0.1 * measured.max(), measured, 0)
    weights /= weights.sum((1, 2), keepdims=True).clip(min=1e-9)
    center = np.linalg.lstsq((normals * weights[..., None]).sum((1, 2)), (offsets * weights).sum((1, 2)), rcond=None)[0]
    distances = np.abs(offsets - normals @ center)
    seen = 2 * distances[weights > 0].max()
    if abs(seen - diameter_mm) > 0.05 * diameter_mm + 4 * np.abs(np.diff(offsets)).max():
        raise InputError(
            f"The disc's shadow is that of one {seen:.0f} mm across, not {diameter_mm:g}. Check diameter_mm."
        )
    chords = 2 * np.sqrt(((diameter_mm / 2) ** 2 - distances**2).clip(min=0))
    return np.asarray(chords * np.linalg.norm(directions, axis=-1) / flat)
