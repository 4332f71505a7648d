"""What `density` and `dose` share: taking a volume as tissue labels, and writing beside a JSON file."""

import logging
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import torch
import yaml

from dbt_lightning import config
from dbt_lightning._files import atomic_write, check_output, together, write_json
from dbt_lightning._warnings import collecting, warn
from dbt_lightning.commands.results import Result, Volume
from dbt_lightning.commands.scanner import is_described, whole_scanner
from dbt_lightning.commands.settings import GeometryLike, choice, refuse
from dbt_lightning.commands.tissue_labels import tissue_labels
from dbt_lightning.commands.volume_files import warnings_beside
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid, Scanner
from dbt_lightning.io import VolumeOptions, check_volume_path, read_volume, write_volume
from dbt_lightning.io.formats.numpy_files import open_npy
from dbt_lightning.io.provenance import Provenance, read_provenance
from dbt_lightning.physics.tissues import Tissue
from dbt_lightning.simulation.phantom import VoxelPhantom

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_MOST_BINNING = 32
_ASSUMED_WIDTH_MM = 150.0


@dataclass(frozen=True)
class Breast:
    labels: np.ndarray
    grid: Grid
    attenuation: np.ndarray | None
    """None if the volume held labels."""
    has_size: bool
    scanner_name: str | None
    """Of the geometry whose volume this is, if one fits."""
    provenance: Provenance | None
    warnings: list[str]
    """What had to be assumed."""
    inherited: list[str]
    """The warnings of the volume's reconstruction, and of reading it."""


@dataclass(kw_only=True)
class BreastReader:
    """How to take a volume as tissue labels."""

    voxel_mm: list[float] | float | None = None
    """[dz,dy,dx], if neither the file nor the record beside it says."""
    axes: str | None = None
    """The stored order, such as zxy, if it is not zyx."""
    labels: dict[int | float | str, str] | None = None
    """What a phantom's own labels stand for, as in {0:air,5:fat}."""
    variable: str | None = None
    """The array, if a MATLAB, HDF5 or .npz file has several."""
    geometry: GeometryLike | None = None
    """A scanner whose volume has this shape, to take the voxel size from. For a dose it also gives the views, which
    are otherwise the exam's, or those of the geometry that the volume fits, or else dbtor_fan's."""
    levels_per_mm: list[float] | None = None
    """[fat,gland]: the two tissues' attenuation, in place of an estimate."""
    clustering: Literal["unbiased", "paper"] = "unbiased"
    """The paper's is plain fuzzy c-means, which is biased when one tissue is rare."""
    config_dir: config.Folder = None

    def read(self, volume: object, *, for_dose: bool) -> Breast:
        if volume is None or (isinstance(volume, str) and not volume):
            raise InputError("volume is missing. Give a reconstruction or a labelled phantom as volume=FILE.")
        named = whole_scanner(self.geometry, self.config_dir) if is_described(self.geometry) else None
        name = str(volume) if isinstance(volume, str | PathLike) else "The volume"
        file = Path(volume) if isinstance(volume, str | PathLike) else None
        provenance = read_provenance(file) if file else getattr(volume, "provenance", None)
        voxel_mm, has_size, shape = self.voxel_mm, True, None if provenance else self._shape_without_size(volume)
        if not for_dose:
            refuse("no geometry is named", **{f"geometry.{k}": named is None for k in choice(self.geometry).changes})
        warnings = []
        if shape is not None:
            if fit := _fitting_scanner(named, shape):
                voxel_mm = list(fit[1])
                log.info(f"{name} has no voxel size, but its shape is that of {fit[0].name}, so it takes that one's.")
            elif len(shape) == 3 and not for_dose:
                voxel_mm, has_size = _ASSUMED_WIDTH_MM / max(*shape, 1), False
                warnings.append(
                    f"{name} has no voxel size, so its voxels are taken as cubes and its longest side as "
                    f"{_ASSUMED_WIDTH_MM:g} mm. That affects how skin is found. Give voxel_mm=[dz,dy,dx]."
                )
                log.warning(warnings[-1])
        earlier = warnings_beside(file) if file else getattr(volume, "warnings", ())
        with collecting() as inherited:
            for warning in earlier:
                warn(f"When this volume was reconstructed: {warning}")
            phantom = self._phantom(volume, voxel_mm)
        values, grid = phantom.values, phantom.grid
        if provenance and not self.axes and self.voxel_mm is None and provenance.geometry.volume_shape == grid.shape:
            grid = provenance.geometry.grid  # not every format keeps the volume's place
        fit = None if provenance else _fitting_scanner(named, grid.shape)
        fitting = fit[0] if fit and np.allclose(fit[1][::2], grid.voxel_mm[::2], rtol=1e-3) else None
        known = has_size, fitting.name if fitting else None, provenance, warnings, inherited
        if phantom.is_labelled:
            refuse("the labels' voxel size is known", geometry=bool(named) and shape is None and not for_dose)
            refuse("the volume holds labels", levels_per_mm=self.levels_per_mm, clustering=self.clustering == "paper")
            return Breast(values, grid, None, *known)
        labels = tissue_labels(values, grid, provenance, named or fitting, self.levels_per_mm, self.clustering)
        return Breast(labels, grid, values, *known)

    def _shape_without_size(self, volume: object) -> tuple[int, ...] | None:
        if self.voxel_mm is not None or self.axes or isinstance(volume, Volume | VoxelPhantom):
            return None
        if isinstance(volume, str | PathLike):
            if Path(volume).suffix.lower() != ".npy" or not Path(volume).is_file():
                return None
            volume = next(iter(open_npy(Path(volume)).arrays.values()))
        shape = tuple(getattr(volume, "shape", ()))
        return (shape[0], 1, shape[1]) if len(shape) == 2 else shape[-3:]

    def _phantom(self, volume: object, voxel_mm: list[float] | float | None) -> VoxelPhantom:
        if isinstance(volume, str | PathLike):
            return read_volume(Path(volume), VolumeOptions(voxel_mm, self.axes, self.labels, self.variable))
        refuse("there is no file to read", axes=self.axes, labels=self.labels, variable=self.variable)
        values = volume.values if isinstance(volume, VoxelPhantom) else volume
        values = values.detach().cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)
        values = values[:, None] if values.ndim == 2 else values
        is_labels = values.dtype.kind in "iu" and values.size and 0 <= values.min() <= values.max() <= max(Tissue)
        if values.ndim != 3 or not (is_labels or values.dtype.kind == "f"):
            raise InputError("A volume is a path, or (z, y, x) attenuation in 1/mm, or whole-number Tissue labels.")
        if voxel_mm is not None:
            grid = Grid(values.shape, voxel_mm if isinstance(voxel_mm, list) else [voxel_mm] * 3)
            grid = Grid.from_corner(grid.shape, grid.voxel_mm, (0, 0, -grid.size_mm[2] / 2))
        elif isinstance(volume, Volume | VoxelPhantom):
            grid = volume.grid
        else:
            raise InputError("The volume does not say how large its voxels are. Give voxel_mm=[dz,dy,dx].")
        return VoxelPhantom(np.ascontiguousarray(values, np.uint8 if is_labels else np.float32), grid)


def _fitting_scanner(named: Scanner | None, shape: tuple[int, ...]) -> tuple[Scanner, tuple[float, ...]] | None:
    """The named scanner, or the only built-in one, whose volume has this shape, with the size of those voxels."""
    fits = []
    for scanner in ([named] if named else map(_built_in, config.choices("geometry"))) if len(shape) == 3 else []:
        whole = replace(scanner, binning=1).build()
        for binning in dict.fromkeys((scanner.binning, *range(1, _MOST_BINNING + 1))):
            grid = whole.binned(binning).grid
            dz, dy, dx = grid.voxel_mm
            # A 2D geometry's slices may be stacked, and are then taken as a voxel's width apart.
            axes = [0, 2] if whole.is_2d else [0, 1, 2] if scanner.volume_shape else [1, 2]
            if all(grid.shape[axis] == shape[axis] for axis in axes):
                fits.append((scanner, (dz, dx if whole.is_2d else dy, dx)))
                break
    return fits[0] if len(fits) == 1 else None


def _built_in(name: str) -> Scanner:
    """Read without Hydra, which would take a second for all of them."""
    return config.scanner(yaml.safe_load((config.CONF / "geometry" / f"{name}.yaml").read_text("utf-8")), name=name)


class Outputs:
    """A JSON file, and beside it a volume and a picture. Making one checks that all three can be written."""

    def __init__(self, out: Path | None, volume_name: str, format: str, overwrite: bool, source: object) -> None:
        self.json, self.name, self.overwrite = out, None, overwrite
        self.source = str(source) if isinstance(source, str | PathLike) else None
        if out is None:
            return
        if out.suffix.lower() != ".json":
            raise InputError(f"out={out} must end in .json. The volume and the picture are written beside it.")
        self.name = f"{out.stem}_{volume_name}.{format.lstrip('.')}"
        self.volume, self.picture = out.with_name(self.name), out.with_suffix(".png")
        if self.source and self.volume.resolve() == Path(self.source).resolve():
            raise InputError(f"{self.volume} is the input, and would be replaced. Choose another out=.")
        for path in (out, self.picture):
            check_output(path, overwrite)
        check_volume_path(self.volume, overwrite)

    def written(self, result: Result, volume: np.ndarray, grid: Grid, provenance: Provenance | None = None) -> Result:
        if self.json:
            with together(self.overwrite):
                write_volume(self.volume, volume, grid, provenance=provenance)
                with atomic_write(self.picture) as scratch:
                    result.figure().savefig(scratch)
                write_json(self.json, {**result, "format_version": FORMAT_VERSION})
            log.info(f"Wrote {self.json}, {self.volume} and {self.picture}.")
        return result
