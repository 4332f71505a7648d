"""The files that a reconstruction writes: the volume, its pictures, and its iterations."""

import logging
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from dbt_lightning._files import atomic_write, check_output, remove_outdated, staged_paths, write_text
from dbt_lightning.analysis.report import reading
from dbt_lightning.analysis.report.convergence import Convergence
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.commands.blinding import Row, row_path, write_row
from dbt_lightning.commands.naming import stem_of
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io import check_volume_path, write_volume
from dbt_lightning.io.formats.identity import Identity
from dbt_lightning.io.formats.metaimage import sidecar
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.io.provenance import Provenance, has_provenance, home_of, provenance_path, write_provenance
from dbt_lightning.scan import Scan
from dbt_lightning.studies.tables import write_csv

log = logging.getLogger(__name__)


def warnings_beside(volume: Path) -> list[str]:
    """The warnings that `reconstruct` left with a volume file."""
    volume = home_of(volume)
    stem = volume.name if volume.with_name(f"{volume.name}.png").exists() else stem_of(volume)
    path = volume.with_name(f"{stem}_warnings.txt")
    return read_text(path, "the warnings").splitlines() if path.is_file() else []


def _variant(volume: Path, name: str) -> Path:
    """v_NAME.nii.gz for v.nii.gz."""
    stem = stem_of(volume)
    return volume.with_name(f"{stem}_{name}{volume.name[len(stem) :]}")


class Target(NamedTuple):
    """Where an exam's volume goes, and as whose."""

    volume: Path
    identity: Identity
    unblinded: Path | None = None
    """For a blinded study: the volume's name in the unblinded folder, beside which all its other files lie."""
    row: Row | None = None
    """What the key says of it, as far as that is known beforehand."""


class VolumeFiles:
    """Making one checks that all of them can be written."""

    def __init__(
        self, target: Target, scan: Scan | Path, iterations: list[int] | None, has_start: bool, overwrite: bool
    ) -> None:
        self.target, self.iterations, self.overwrite = target, iterations, overwrite
        self.volume, self.home = target.volume, target.unblinded or target.volume
        self.mammogram = _variant(self.volume, "mammogram")
        self.has_curves = iterations is not None or has_start
        # The preview keeps the volume's whole name where the short one is taken, as by the volume in another format.
        short, long = self._beside(".png"), self.home.with_name(f"{self.home.name}.png")
        is_taken = short.exists() and not self.volume.exists() and not target.unblinded and not self._is_alone(short)
        self.preview = long if long.exists() or is_taken else short
        self.warnings = self.preview.with_name(f"{self.preview.stem}_warnings.txt")
        if target.unblinded and row_path(self.home).exists() and not self.volume.exists():
            # The user has removed the volume to have it made again, and need not look for its other files.
            for path in (self.preview, provenance_path(self.home), row_path(self.home), *self._optional()):
                path.unlink(missing_ok=True)
        for path in (self.volume, *map(self.iteration, iterations or ())):
            if isinstance(scan, Path) and path.resolve() == scan.resolve():
                raise InputError(f"out={self.volume} is the scan itself. Choose another name.")
            check_volume_path(path, overwrite)
        for path in (
            self.preview,
            self.warnings,
            *(self._beside(f"_iterations.{end}") for end in ("png", "csv") if self.has_curves),
        ):
            check_output(path, overwrite)

    def _is_alone(self, preview: Path) -> bool:
        """Whether a preview that may be replaced has lost its volume, and belongs to no other."""
        return self.overwrite and not any(p != preview and stem_of(p) == preview.stem for p in preview.parent.iterdir())

    def _beside(self, ending: str) -> Path:
        return self.home.with_name(stem_of(self.home) + ending)

    def iteration(self, number: int) -> Path:
        return _variant(self.home, f"iteration_{number}")

    def _optional(self) -> list[Path]:
        """The files that an earlier volume of this name may have, and this one need not."""
        pages = (self.preview.with_name(self.preview.stem + end) for end in ("_slices.html", "_mammogram.png"))
        curves = (self._beside(f"_iterations.{end}") for end in ("png", "csv") if self.preview == self._beside(".png"))
        numbered = (re.search(r"_iteration_(\d+)\.", path.name) for path in self.home.parent.glob("*"))
        iterations = (self.iteration(int(found[1])) for found in numbered if found)
        volumes = [_variant(self.home, "uncertainty"), self.mammogram, *iterations]
        data = [sidecar(path) for path in volumes if path.suffix.lower() == ".mhd"]
        records = [provenance_path(path) for path in volumes if has_provenance(path)]
        return [self.warnings, *pages, *curves, *volumes, *data, *records]

    def write_iteration(self, number: int, volume: Tensor, provenance: Provenance) -> None:
        grid = provenance.geometry.grid
        write_volume(self.iteration(number), volume, grid, identity=self.target.identity, provenance=provenance)

    def write_volumes(self, volume: Tensor, maps: Mapping[str, Tensor], provenance: Provenance) -> None:
        grid, identity = provenance.geometry.grid, self.target.identity
        for name in maps:
            check_volume_path(_variant(self.home, name), self.overwrite)
        write_volume(self.volume, volume, grid, provenance.positioning, identity)
        write_provenance(self.volume, provenance, self.home)
        for name, values in maps.items():
            write_volume(path := _variant(self.home, name), values, grid, provenance.positioning, identity, "map")
            log.info(f"Wrote {path}.")

    def finish(self, warnings: list[str], method: str) -> None:
        """Write the warnings and the key's row, and remove what belongs to the volume that this one replaces."""
        if warnings:
            write_text(self.warnings, "".join(f"{warning}\n" for warning in warnings))
        if self.target.unblinded and self.target.row:
            mammogram = self.mammogram if self.mammogram in staged_paths() else None
            write_row(self.home, {**self.target.row, "method": method}, self.volume, mammogram)
        if self.overwrite and self.volume.exists():
            for path in self._optional():
                remove_outdated(path)

    def write_pictures(self, shown: Mapping[str, Tensor], grid: Grid, convergence: Convergence) -> None:
        with atomic_write(self.preview) as scratch:
            slices_figure(shown, grid).savefig(scratch)
        if convergence.rows:
            write_csv(self._beside("_iterations.csv"), convergence.rows)
            with atomic_write(self._beside("_iterations.png")) as scratch:
                convergence.figure().savefig(scratch)
            log.info(f"Wrote {self._beside('_iterations.png')} and .csv.")
        log.info(f"Wrote {self.volume}, {' x '.join(map(str, grid.shape))} voxels (z, y, x), and {self.preview}.")

    def write_for_reading(
        self,
        method: str,
        volume: Tensor,
        scan: Scan,
        absolute: bool,
        notes: list[str],
        uncertainty: Tensor | None = None,
        classical: Tensor | None = None,
    ) -> None:
        """The page of slices and, for a compressed breast, the synthetic mammogram.

        `classical` is another method's volume, on the grid that `reading.around_tissue` leaves of this one.
        """
        if (geometry := scan.geometry).volume_shape[1] == 1:
            return
        # How far a method smears the tissue would show in the size of a cropped mammogram, and so tell its arm.
        tissue, grid = (
            (volume, geometry.grid) if self.target.unblinded else reading.around_tissue(volume, geometry.grid)
        )
        flat = reading.synthetic_mammogram(tissue, grid, geometry, absolute) if lies_on_support(geometry) else None
        if flat is not None and self.volume.suffix.lower() == ".dcm":
            check_volume_path(self.mammogram, self.overwrite)
            plane = Grid.from_corner((1, *flat.shape), (grid.size_mm[0], *grid.voxel_mm[1:]), grid.low_mm)
            write_volume(self.mammogram, flat[None], plane, scan.positioning, self.target.identity, "mammogram")
        made: dict[str, Callable[[Path], None]] = {
            "_slices.html": partial(
                reading.write_slices_page,
                title=f"{self.volume.name}, by {method}",
                method=method,
                volume=volume,
                grid=geometry.grid,
                absolute=absolute,
                notes=notes,
                mammogram=flat,
                uncertainty=uncertainty,
                classical=classical,
            ),
            **({} if flat is None else {"_mammogram.png": partial(reading.write_mammogram, image=flat)}),
        }
        for ending, make in made.items():
            path = self.preview.with_name(self.preview.stem + ending)
            if path.is_dir() or (path.exists() and not self.overwrite):
                log.warning(f"{path} exists, and is left as it is: it does not show this volume.")
                continue
            make(path)
            log.info(f"Wrote {path}.")
