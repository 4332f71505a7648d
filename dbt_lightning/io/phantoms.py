"""Reading a volume: a labelled phantom, or attenuation."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import require_finite
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Grid
from dbt_lightning.geometry.grid import real_numbers
from dbt_lightning.io.formats.contents import Contents, sizes
from dbt_lightning.io.formats.detect import format_of, open_path, visible
from dbt_lightning.io.formats.dicom import open_dicom, series_of
from dbt_lightning.io.formats.scan_file import is_scan_file, read_scan_file
from dbt_lightning.io.interpretation.layout import choose_variable
from dbt_lightning.io.interpretation.orientation import stored_axes
from dbt_lightning.io.options import VolumeOptions
from dbt_lightning.io.provenance import read_provenance
from dbt_lightning.physics.tissues import Tissue, attenuation_per_mm
from dbt_lightning.simulation.phantom import VoxelPhantom

log = logging.getLogger(__name__)

_TISSUES = {tissue.name.lower(): tissue for tissue in Tissue} | {
    "background": Tissue.AIR, "paddle": Tissue.AIR, "fat": Tissue.ADIPOSE, "nipple": Tissue.SKIN,
    "glandular": Tissue.GLAND, "fibroglandular": Tissue.GLAND, "ligament": Tissue.GLAND, "tdlu": Tissue.GLAND,
    "duct": Tissue.GLAND, "artery": Tissue.OTHER, "vein": Tissue.OTHER, "pectoral": Tissue.MUSCLE,
    "silicone": Tissue.IMPLANT,
}  # fmt: skip
_VICTRE_PADDLE = 50
_VICTRE = {
    0: "air", 1: "fat", 2: "skin", 29: "gland", 33: "nipple", 40: "muscle", 50: "paddle", 88: "ligament", 95: "tdlu",
    125: "duct", 150: "artery", 200: "mass", 225: "vein", 250: "calcification",
}  # fmt: skip
_HOUNSFIELD = (-900.0, -100.0, 40.0, 3000.0)  # air with its noise, fat, gland, and the top of a scanner's range
_MAX_LABELS = 256
_INFER = VolumeOptions()


def read_volume(path: Path | str, options: VolumeOptions = _INFER) -> VoxelPhantom:
    """A volume in (z, y, x) order: uint8 `Tissue` labels, or float32 attenuation in 1/mm. It logs what it inferred.

    A volume that we wrote keeps its place. Any other starts at z = 0 and y = 0, and is centred in x.
    """
    path = Path(path)
    contents = _open(path)
    if options.variable and (list(contents.arrays) == [""] or is_scan_file(contents)):
        raise InputError(f"variable= has no effect, since {path} holds a single volume. Remove it.")
    if is_scan_file(contents):
        scan = read_scan_file(contents)
        if scan.label is None:
            raise InputError(f"{path} is a scan with no label, not a volume. Reconstruct it first.")
        log.info(f"Took the label of the scan file {path}.")
        return VoxelPhantom(scan.label.numpy(), scan.geometry.grid)
    if contents.kind == "DICOM" and not contents.is_volume:
        raise InputError(
            f"{path} holds projections, or slices with no positions, and not a volume. Reconstruct it first."
        )
    stored = contents.arrays[choose_variable(contents, options.variable)]
    shape = stored.shape if len(stored.shape) <= 3 else stored.long_axes
    if len(shape) not in (2, 3):
        raise InputError(
            f"{path} holds an array of shape {stored.shape}, but a volume has three axes. Save one in each file."
        )
    if contents.spacing_mm is None and (provenance := read_provenance(path)):
        grid = provenance.geometry.grid
        contents.spacing_mm, contents.first_voxel_mm = grid.voxel_mm, tuple(grid.point_at((0, 0, 0)))
    spacing = contents.spacing_mm if contents.spacing_mm and len(contents.spacing_mm) >= len(shape) else None
    if options.voxel_mm is None and spacing is None:
        raise InputError(f"{path} does not say how large its voxels are. Give voxel_mm=[dz,dy,dx].")
    values, spacing = stored.load().reshape(shape), (spacing or (1.0,) * 3)[-len(shape) :]
    if len(shape) == 2:
        log.info(f"{path} holds one image, taken as a (z, x) slice.")
        values, spacing = values[:, None], (spacing[0], spacing[1], spacing[1])

    raw = values
    values, meaning = _interpret(contents, raw, options.labels or _named_labels(contents))
    axes = options.axes or stored_axes(contents, values) or "zyx"
    if not options.axes and axes in ("zyx", "z-y-x") and meaning.startswith("VICTRE") and not contents.is_volume:
        axes = _victre_axes(values)  # VICTRE's headers have no directions of their own
    order, flipped = _parse_axes(axes)
    raw, values = (np.flip(array.transpose(order), tuple(flipped)) for array in (raw, values))
    values = np.require(values, requirements=["C", "W"])
    given: Any = options.voxel_mm
    given = [given] * 3 if isinstance(given, int | float) else given
    voxel = real_numbers("voxel_mm", [spacing[axis] for axis in order] if given is None else given, 3, positive=True)
    size = np.multiply(values.shape, voxel)
    in_place = contents.first_voxel_mm is not None and axes == "zyx" and np.allclose(voxel, spacing)
    low = np.subtract(contents.first_voxel_mm or 0, np.divide(voxel, 2)) if in_place else (0, 0, -size[2] / 2)
    log.info(
        f"Read {path} ({contents.kind}): {meaning}, stored as axes={axes}; {sizes(values.shape)} voxels of "
        f"{sizes(voxel)} mm."
    )
    if given is None and voxel == (1, 1, 1) and contents.first_voxel_mm is None:
        warn(
            f"The voxels of {path} are 1 mm, which is also what a file says when nobody set them. "
            "Check, or give voxel_mm=."
        )
    phantom = VoxelPhantom(values, Grid.from_corner(values.shape, voxel, low))
    if meaning.startswith("VICTRE"):
        free = np.flatnonzero([not (part == _VICTRE_PADDLE).any() for part in raw])
        phantom.between_plates = slice(free[0], free[-1] + 1) if len(free) else slice(None)
    return phantom


def _named_labels(contents: Contents) -> dict[int, str] | None:
    """The tissues that the header's names for its labels stand for."""
    labels = {}
    for value, name in contents.label_names.items():
        words = re.findall(r"[a-z]+", name.lower().replace("fibro-", "fibro").replace("fatty", "fat"))
        words = [
            word if word in _TISSUES else word.removesuffix("s") for word in words if word not in ("tissue", "breast")
        ]
        if len(words) != 1 or words[0] not in _TISSUES:
            listed = ", ".join(f"{value} is {name!r}" for value, name in list(contents.label_names.items())[:12])
            raise InputError(
                f"{contents.path} names its labels ({listed}), and {name!r} is no tissue that is known. Say what each "
                f"is, as in labels={{{value}:adipose}}. The tissues are {', '.join(t.name.lower() for t in Tissue)}."
            )
        labels[value] = words[0]
    return labels or None


def _open(path: Path) -> Contents:
    """One slice of a DICOM series stands for the series."""
    if path.is_file() and format_of(path) == "DICOM" and (series := series_of(path)) and series[2] == 1:
        files = [p for p in visible(path.parent) if p.is_file() and format_of(p) == "DICOM" and series_of(p) == series]
        return open_dicom(path, files or [path])
    return open_path(path)


def _parse_axes(axes: str) -> tuple[list[int], list[int]]:
    found = re.findall(r"(-?)([a-z])", axes.lower())
    names = [name for _, name in found]
    if sorted(names) != ["x", "y", "z"]:
        raise InputError(f"axes={axes} must name z, y and x in their stored order, such as zxy, or z-yx to reverse y.")
    return [names.index(name) for name in "zyx"], ["zyx".index(name) for minus, name in found if minus]


def _victre_axes(labels: np.ndarray) -> str:
    """VICTRE stores (z, x, y). A copy that was put in our order shows it: its chest wall is at the other face."""
    return "zyx" if np.mean(labels[:, 0] > 0) > np.mean(labels[:, :, 0] > 0) else "zxy"


def _interpret(contents: Contents, values: np.ndarray, labels: Mapping[Any, str] | None) -> tuple[np.ndarray, str]:
    path = contents.path
    values = values.view(np.uint8) if values.dtype == bool else values
    if values.dtype.kind == "f":
        require_finite(values, str(path))
    if contents.hounsfield and labels is None:
        table = attenuation_per_mm()[[Tissue.AIR, Tissue.ADIPOSE, Tissue.GLAND, Tissue.CALCIFICATION]]
        mapped = np.stack([np.interp(part, _HOUNSFIELD, table).astype(np.float32) for part in values])
        return mapped, "Hounsfield units, mapped to attenuation at 20 keV (-100 as fat, 40 as gland)"
    whole = values.dtype.kind != "f" or (values.max() >= 1 and all((part == np.rint(part)).all() for part in values))
    if labels is None and not whole:
        values = values.astype(np.float32, copy=False)
        sample = values.ravel()[:: values.size // 1_000_000 + 1]
        typical = float(np.percentile(np.abs(sample), 90))
        if typical > 5:
            raise InputError(
                f"{path} has values around {typical:.4g}, but tissue attenuates 0.02 to 0.1 per mm. Scale it to 1/mm."
            )
        if typical > 0.25:
            warn(f"{path} has values around {typical:.2g}, but tissue attenuates 0.02 to 0.1 per mm. Is it in 1/cm?")
        return values, "attenuation in 1/mm"

    present = _distinct(path, values)
    meaning = "labels as given"
    if labels is None:
        if present <= set(Tissue):
            labels = {int(tissue): tissue.name for tissue in Tissue}
            listed = ", ".join(f"{int(value)} {Tissue(int(value)).name.lower()}" for value in sorted(present))
            meaning = f"labels taken as {listed} (labels= overrides)"
        elif present <= set(_VICTRE) and len(present) > 2:
            labels, meaning = _VICTRE, "VICTRE's labels, with the paddles as air"
    tissues = _label_map(labels or {})
    if unknown := sorted(present - set(tissues) - {0}):
        raise InputError(
            f"{path} holds labels with no known tissue: {', '.join(f'{v:g}' for v in unknown[:12])}. "
            "Say what each is, as in "
            f"labels={{0:air,{unknown[0]:g}:adipose}}. The tissues are {', '.join(t.name.lower() for t in Tissue)}."
        )
    keys = np.array(sorted(present))
    table = np.array([tissues.get(key, Tissue.AIR) for key in keys], np.uint8)
    if values.dtype == np.uint8:
        direct = np.zeros(256, np.uint8)
        direct[keys.astype(int)] = table
        return np.stack([direct[part] for part in values]), meaning
    return np.stack([table[np.searchsorted(keys, part)] for part in values]), meaning


def _distinct(path: Path, values: np.ndarray) -> set[float]:
    present: set[float] = set()
    for part in values:
        present.update(
            (np.flatnonzero(np.bincount(part.ravel())) if part.dtype == np.uint8 else np.unique(part)).tolist()
        )
        if len(present) > _MAX_LABELS:
            raise InputError(
                f"{path} holds more than {_MAX_LABELS} different values, so they are not labels, and they are not "
                "attenuation in 1/mm either. Segment the volume, or scale it to 1/mm."
            )
    return present


def _label_map(labels: Mapping[Any, str]) -> dict[float, Tissue]:
    tissues = {}
    for value, name in labels.items():
        if str(name).lower() not in _TISSUES:
            raise InputError(f"labels names a tissue '{name}' that there is not. {suggest(str(name), _TISSUES)}")
        try:
            tissues[float(value)] = _TISSUES[str(name).lower()]
        except ValueError:
            raise InputError(
                f"labels maps values to tissues, as in {{1:adipose}}, but '{value}' is no number."
            ) from None
    return tissues
