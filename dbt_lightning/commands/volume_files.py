"""The files that a reconstruction writes: the volume, its pictures, and its iterations."""

import logging
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from dbt_lightning._files import atomic_write, check_output, remove_outdated, write_text
from dbt_lightning.analysis.report import reading
from dbt_lightning.analysis.report.convergence import Convergence
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.commands.naming import stem_of
from dbt_lightning.correction.field.truncation import lies_on_support
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io import check_volume_path, write_volume
from dbt_lightning.io.formats.identity import Identity
from dbt_lightning.io.formats.metaimage import sidecar
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.io.provenance import Provenance, has_provenance, provenance_path
from dbt_lightning.scan import Scan
from dbt_lightning.studies.tables import write_csv

log = logging.getLogger(__name__)


def warnings_beside(volume: Path) -> list[str]:
    """The warnings that `reconstruct` left with a volume file."""
    stem = volume.name if volume.with_name(f"{volume.name}.png").exists() else stem_of(volume)
    path = volume.with_name(f"{stem}_warnings.txt")
    return read_text(path, "the warnings").splitlines() if path.is_file() else []


class VolumeFiles:
    """Making one checks that all of them can be written."""

    def __init__(
        self,
        volume: Path,
        scan: Any,
        iterations: list[int] | None,
        has_start: bool,
        overwrite: bool,
        identity: Identity,
    ) -> None:
        self.volume, self.iterations, self.overwrite, self.identity = volume, iterations, overwrite, identity
        self.has_curves = iterations is not None or has_start
        for path in (volume, *map(self.iteration, iterations or ())):
            if isinstance(scan, Path) and path.resolve() == scan.resolve():
                raise InputError(f"out={volume} is the scan itself. Choose another name.")
            check_volume_path(path, overwrite)
        # The preview keeps the volume's whole name where the short one is taken, as by the volume in another format.
        short = self._beside(".png")
        long = volume.with_name(f"{volume.name}.png")
        self.preview = (
            long if long.exists() or (short.exists() and not volume.exists() and not self._is_alone(short)) else short
        )
        self.warnings = self.preview.with_name(f"{self.preview.stem}_warnings.txt")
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
        return self.volume.with_name(stem_of(self.volume) + ending)

    def iteration(self, number: int) -> Path:
        return self.map(f"iteration_{number}")

    def map(self, name: str) -> Path:
        return self._beside(f"_{name}{self.volume.name[len(stem_of(self.volume)) :]}")

    def write_iteration(self, number: int, volume: Tensor, provenance: Provenance) -> None:
        grid = provenance.geometry.grid
        write_volume(self.iteration(number), volume, grid, identity=self.identity, provenance=provenance)

    def write_volumes(self, volume: Tensor, maps: Mapping[str, Tensor], provenance: Provenance) -> None:
        grid = provenance.geometry.grid
        for name in maps:
            check_volume_path(self.map(name), self.overwrite)
        write_volume(self.volume, volume, grid, identity=self.identity, provenance=provenance)
        for name, values in maps.items():
            write_volume(self.map(name), values, grid, provenance.positioning, self.identity, "map")
            log.info(f"Wrote {self.map(name)}.")

    def finish(self, warnings: list[str]) -> None:
        """Keep the warnings beside the volume, and remove what belongs to the volume that it replaces."""
        if warnings:
            write_text(self.warnings, "".join(f"{warning}\n" for warning in warnings))
        if self.overwrite and self.volume.exists():
            pages = (self.preview.with_name(self.preview.stem + end) for end in ("_slices.html", "_mammogram.png"))
            curves = (
                self._beside(f"_iterations.{end}") for end in ("png", "csv") if self.preview == self._beside(".png")
            )
            numbered = (re.search(r"_iteration_(\d+)\.", path.name) for path in self.volume.parent.iterdir())
            volumes = [
                self.map("uncertainty"),
                self.map("mammogram"),
                *(self.iteration(int(found[1])) for found in numbered if found),
            ]
            data = [sidecar(path) for path in volumes if path.suffix.lower() == ".mhd"]
            records = [provenance_path(path) for path in volumes if has_provenance(path)]
            for path in (self.warnings, *pages, *curves, *volumes, *data, *records):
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
        tissue, grid = reading.around_tissue(volume, geometry.grid)
        flat = reading.synthetic_mammogram(tissue, grid, geometry, absolute) if lies_on_support(geometry) else None
        if flat is not None and self.volume.suffix.lower() == ".dcm":
            check_volume_path(self.map("mammogram"), self.overwrite)
            plane = Grid.from_corner((1, *flat.shape), (grid.size_mm[0], *grid.voxel_mm[1:]), grid.low_mm)
            write_volume(self.map("mammogram"), flat[None], plane, scan.positioning, self.identity, "mammogram")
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
