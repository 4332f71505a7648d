"""Writing a volume in the format that its extension names."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from torch import Tensor

from dbt_lightning._files import atomic_write, check_output, remove_outdated, together
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.dicom_output import Kind, write_dicom
from dbt_lightning.io.formats.identity import Identity, anonymous
from dbt_lightning.io.formats.itk import write_itk
from dbt_lightning.io.formats.metaimage import sidecar
from dbt_lightning.io.formats.numpy_files import write_npy
from dbt_lightning.io.formats.tiff import write_tiff
from dbt_lightning.io.provenance import Provenance, has_provenance, provenance_path, write_provenance
from dbt_lightning.positioning import Positioning

_EXTENSIONS = (".npy", ".nii", ".nii.gz", ".nrrd", ".mha", ".mhd", ".tif", ".tiff", ".dcm")


def _extension(path: Path) -> str:
    for extension in _EXTENSIONS:
        if path.name.lower().endswith(extension):
            return extension
    raise InputError(f"The extension of {path} names no volume format. End it in one of {', '.join(_EXTENSIONS)}.")


def check_volume_path(path: Path | str, overwrite: bool) -> None:
    """Refuse, before any work starts, an unknown extension, or a path at which a file would be lost."""
    path = Path(path)
    for file in (path, sidecar(path)) if _extension(path) == ".mhd" else (path,):
        check_output(file, overwrite)
    check_output(provenance_path(path), overwrite or has_provenance(path))  # a record without its volume is no loss


def write_volume(
    path: Path | str,
    volume: Tensor | np.ndarray,
    grid: Grid,
    positioning: Positioning | None = None,
    identity: Identity | None = None,
    kind: Kind = "volume",
    provenance: Provenance | None = None,
) -> None:
    """Write (z, y, x) attenuation in 1/mm as float32, or uint8 labels as they are. The file appears only when whole.

    DICOM records the scan's `positioning`, its `identity` and the `kind` of image. The other formats keep the scanner's
    axes. The `provenance`, by default that of what `reconstruct` returned, is written beside the file as NAME.json.
    """
    path = Path(path)
    extension = _extension(path)
    values = volume.detach().cpu().numpy() if isinstance(volume, Tensor) else np.asarray(volume)
    values = np.ascontiguousarray(values, np.uint8 if values.dtype == np.uint8 else np.float32)
    if values.shape != grid.shape:
        raise InputError(f"The volume has shape {values.shape}, but its grid has (z, y, x) = {grid.shape}.")
    if not all(np.isfinite(part).all() for part in values):
        raise InputError(f"The volume holds NaN or infinity, so {path} was not written. Check the scan and the model.")
    provenance = provenance or getattr(volume, "provenance", None)
    positioning = positioning or (provenance.positioning if provenance else None)
    with together(overwrite=True):
        if extension == ".dcm":
            with atomic_write(path) as scratch:
                write_dicom(scratch, values, grid, positioning, identity or anonymous(), kind)
        elif extension in (".npy", ".tif", ".tiff"):
            with atomic_write(path) as scratch:
                (write_npy if extension == ".npy" else write_tiff)(scratch, values, grid)
        else:  # a header may name its data file, so it needs the final path
            write_itk(path, values, grid)
        if provenance:
            write_provenance(path, replace(provenance, geometry=provenance.geometry.with_grid(grid)))
        elif has_provenance(path):
            remove_outdated(provenance_path(path))
