"""The key of a blinded reader study, which says whose exam each file is and which method made it.

A volume's row is first a file of its own, which appears together with the volume or not at all. The key gathers those.
"""

import csv
import io
import json
import logging
import os
from collections.abc import Mapping
from pathlib import Path

from dbt_lightning._files import check_output, latest, uninterrupted, write_json
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.dicom_frames import read_header
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.io.provenance import unblinded_folder
from dbt_lightning.studies.tables import write_csv

log = logging.getLogger(__name__)

Row = Mapping[str, str]

_FIRST_COLUMNS = ("volume", "code", "method", "scan", "PatientID", "AccessionNumber", "StudyInstanceUID")
_UIDS = ("SeriesInstanceUID", "SOPInstanceUID")
_COLUMNS = (*_FIRST_COLUMNS, *_UIDS, "mammogram", *(f"mammogram_{uid}" for uid in _UIDS), "path_from_key")
_ROW = ".key.json"


def row_path(unblinded: Path) -> Path:
    """For a volume's name in the unblinded folder."""
    return unblinded.with_name(unblinded.name + _ROW)


def write_row(unblinded: Path, row: Row, volume: Path, mammogram: Path | None) -> None:
    """Complete a row with the UIDs in the files that the enclosing `together` block has written."""
    row = {**row, "mammogram": str(Path(row["volume"]).with_name(mammogram.name)) if mammogram else ""}
    for prefix, path in (("", volume), ("mammogram_", mammogram)):
        if path:
            header = read_header(latest(path))
            row |= {prefix + uid: str(header.get(uid)) for uid in _UIDS}
    write_json(row_path(unblinded), {name: text.encode(errors="replace").decode() for name, text in row.items()})


class Key:
    """The key of a readers' folder, by default beside it. Several folders may share one. Making it checks its file."""

    def __init__(self, path: Path | None, readers: Path) -> None:
        self.readers = readers.resolve()
        self.path = path or self.readers.with_name(f"{self.readers.stem}_key.csv")
        check_output(self.path, overwrite=True)
        self.rows()

    def rows(self) -> dict[str, Row]:
        """By the path from the key to each volume, which is the same wherever a command was typed."""
        text = read_text(self.path, "the key", 50_000_000) if self.path.exists() else ",".join(_COLUMNS)
        table = csv.DictReader(io.StringIO(text))
        if tuple(table.fieldnames or ()) not in (_COLUMNS, _FIRST_COLUMNS):
            raise InputError(f"{self.path} exists, and is no key that this command wrote. Choose another key=FILE.")
        return {row.get("path_from_key") or self._path_to(Path(row["volume"])): row for row in table}

    def _path_to(self, volume: Path) -> str:
        return "./" + Path(os.path.relpath(volume.resolve(), self.path.resolve().parent)).as_posix()

    def update(self) -> None:
        """Enter every volume that has been written. One that has been removed keeps its row: a reader may have it."""
        unblinded = unblinded_folder(self.readers)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with uninterrupted({self.path.resolve().parent}):
            earlier = self.rows()
            rows = dict(earlier)
            for path in unblinded.rglob(f"*{_ROW}"):
                name = path.relative_to(unblinded).as_posix().removesuffix(_ROW)
                if not name.startswith(".cohort/") and (volume := self.readers / name).exists():
                    rows[self._path_to(volume)] = json.loads(path.read_bytes())
            if rows != earlier:
                listed = ({**row, "path_from_key": place} for place, row in sorted(rows.items()))
                write_csv(self.path, [{name: row.get(name, "") for name in _COLUMNS} for row in listed])

    def report(self) -> None:
        """Say where the secrets are, and warn of anything else that lies among the readers' files."""
        if self.path.exists():
            log.info(f"Keep {self.path} and {unblinded_folder(self.readers)} from the readers.")
        others = [
            path.name
            for path in sorted(self.readers.glob("*"))
            if path.is_file() and path.suffix.lower() != ".dcm" and path.name != "summary.csv"
        ]
        if others:
            log.warning(f"{self.readers} also holds files that are not for readers, such as {others[0]}.")
