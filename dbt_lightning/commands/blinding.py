"""The key of a blinded reader study, which says whose exam each file is and which method made it."""

import csv
import io
import logging
from collections.abc import Sequence
from pathlib import Path

from dbt_lightning._files import check_output
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.text import read_text
from dbt_lightning.studies.tables import write_csv

log = logging.getLogger(__name__)

_COLUMNS = ("volume", "code", "method", "scan", "PatientID", "AccessionNumber", "StudyInstanceUID")


def key_path(given: Path | None, output: Path) -> Path:
    """By default the key lies beside a volume or a folder of volumes, and not in it."""
    return given or output.resolve().with_name(f"{output.resolve().stem or 'volumes'}_key.csv")


class Key:
    """Making one checks its file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        check_output(self.path, overwrite=True)
        text = read_text(self.path, "the key", 50_000_000) if self.path.exists() else ",".join(_COLUMNS)
        table = csv.DictReader(io.StringIO(text))
        if tuple(table.fieldnames or ()) != _COLUMNS:
            raise InputError(f"{self.path} exists, and is no key that this command wrote. Choose another key=FILE.")
        self.rows = {row["volume"]: row for row in table}

    def add(self, rows: Sequence[dict[str, str]]) -> None:
        self.rows |= {row["volume"]: row for row in rows}
        write_csv(self.path, [{name: row.get(name, "") for name in _COLUMNS} for _, row in sorted(self.rows.items())])
        log.info(f"Wrote the key to {self.path}. Keep it from the readers.")
