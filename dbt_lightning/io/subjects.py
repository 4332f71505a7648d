"""Grouping a folder's volumes or scan files by subject, so that no breast is in both training and test data."""

import logging
from contextlib import suppress
from pathlib import Path

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.detect import format_by_name, format_of, visible
from dbt_lightning.io.formats.dicom import series_of
from dbt_lightning.io.formats.metaimage import data_file
from dbt_lightning.io.formats.png import looks_like_preview
from dbt_lightning.io.formats.tiff import open_tiff

log = logging.getLogger(__name__)


def find_subjects(folder: Path | str) -> dict[str, list[Path]]:
    """The paths that `read_volume` or `read_scan` take, by subject, in natural order.

    A subfolder is a subject, and so is each file at the top. DICOM files at the top are grouped by patient, under
    names that say nothing about them (dicom-1, dicom-2). Subfolders with the same DICOM patient are one subject.
    """
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Check the path: it starts at {Path.cwd()}.")
    subjects: dict[str, list[Path]] = {}
    patients: dict[str, str] = {}
    for path, patient in _items(folder, top=True):
        name = patients.setdefault(patient, f"dicom-{len(patients) + 1}") if patient else _stem(path)
        subjects.setdefault(name, []).append(path)
    for inner in (path for path in visible(folder) if path.is_dir()):
        items = _walk(inner, {folder.resolve()})
        name = next((patients[patient] for _, patient in items if patient in patients), inner.name)
        for path, patient in items:
            subjects.setdefault(name, []).append(path)
            if patient:
                patients.setdefault(patient, name)
    if not subjects:
        raise InputError(f"The folder {folder} holds no volumes or scan files.")
    return subjects


def _stem(path: Path) -> str:
    """The name without its extension, so that one volume in two formats is one subject."""
    return (
        path.name[: -len(".nii.gz")]
        if path.name.lower().endswith(".nii.gz")
        else path.stem
        if format_by_name(path)
        else path.name
    )


def _walk(folder: Path, seen: set[Path]) -> list[tuple[Path, str | None]]:
    if folder.resolve() in seen:  # a link back up
        return []
    seen.add(folder.resolve())
    return _items(folder, top=False) + [item for p in visible(folder) if p.is_dir() for item in _walk(p, seen)]


def _items(folder: Path, top: bool) -> list[tuple[Path, str | None]]:
    """Each volume or scan directly in a folder, with its DICOM patient if it has one."""
    # A damaged file is listed by its extension, so that reading it gives a message and it is not dropped unseen.
    kinds = {
        p: format_of(p) or format_by_name(p) for p in visible(folder) if p.is_file() and p.suffix.lower() != ".zip"
    }
    for header in [path for path, kind in kinds.items() if kind == "MetaImage"]:
        with suppress(InputError):
            if (data := data_file(header)) != header:
                kinds.pop(data, None)
    series: dict[object, tuple[Path, str | None]] = {}
    for path in (path for path, kind in kinds.items() if kind == "DICOM"):
        if found := series_of(path):
            series.setdefault(path if found[2] > 1 else found[1], (path, found[0]))
    items = list(series.values())
    if len(items) == 1 and not top:
        items = [(folder, items[0][1])]
    slices = [path for path, kind in kinds.items() if kind == "TIFF"]
    if not top and len(slices) > 1 and len(open_tiff(slices[0]).arrays[""].long_axes) <= 2:
        items.append((folder, None))
        kinds = {path: kind for path, kind in kinds.items() if kind != "TIFF"}
    elif not top and sum(kind == "PNG" and not looks_like_preview(path) for path, kind in kinds.items()) > 1:
        items.append((folder, None))
    # Any other PNG file is a picture, such as the preview that is written beside a volume.
    return items + [(path, None) for path, kind in kinds.items() if kind not in (None, "DICOM", "PNG")]
