"""Whose exam a DICOM output is: the exam's own identifiers, a stable code in their place, or nobody's."""

import hashlib
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

from dbt_lightning.io.formats.detect import format_of, visible
from dbt_lightning.io.formats.dicom_frames import private, read_header

Mode = Literal["none", "keep", "blind"]

_KEPT = (
    "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate",
    "StudyTime", "StudyID", "StudyDescription", "AccessionNumber", "ReferringPhysicianName",
)  # fmt: skip
_EMPTY = dict.fromkeys(("PatientBirthDate", "PatientSex", "AccessionNumber", "ReferringPhysicianName"), "")


def uid_of(*parts: object) -> str:
    """A DICOM UID that depends only on these, and does not give them away."""
    return f"2.25.{uuid.UUID(bytes=hashlib.sha256(repr(parts).encode()).digest()[:16], version=4).int}"


@dataclass(frozen=True)
class Identity:
    """What all DICOM files of one exam share."""

    attributes: Mapping[str, Any]
    """The patient's and the study's, by their DICOM keywords."""
    seed: str
    """From which, with a file's pixels, its own UIDs follow."""
    hangs: bool = False
    """Whether images are stored as mammograms hang, with the chest wall left or right."""
    code: str = ""
    """Names a blinded scan. The scans of one study share its first part."""
    key: Mapping[str, str] = field(default_factory=dict)
    """The identifiers that the code stands for."""


def _now() -> dict[str, str]:
    now = datetime.now()
    return {"ContentDate": now.strftime("%Y%m%d"), "ContentTime": now.strftime("%H%M%S")}


def anonymous() -> Identity:
    """A patient of its own, or archives would merge all volumes into one."""
    seed, now = uuid.uuid4().hex, _now()
    study = {"StudyInstanceUID": uid_of(seed), "StudyDate": now["ContentDate"], "StudyTime": now["ContentTime"]}
    patient = {"PatientName": "Research^Only", "PatientID": f"research-{seed[:10]}", "StudyID": "1"}
    return Identity(_EMPTY | patient | study | now, seed)


def identity_of(source: Path | bytes, mode: Mode) -> Identity:
    """For a scan's file or folder, or for the bytes of its projections.

    A scan that has no DICOM header is a study of its own, under its file's name.
    """
    if mode == "none":
        return anonymous()
    own, series = _header_of(source) if isinstance(source, Path) else ({}, "")
    if not own.get("StudyInstanceUID") or not series:
        series = _checksum(source)
        name = source.resolve().name[:64].replace("\\", "_") if isinstance(source, Path) else series[:12]
        own = {"PatientName": name, "PatientID": name, "StudyInstanceUID": uid_of(series)} | own
    study = _EMPTY | {"StudyDate": "", "StudyTime": "", "StudyID": "", "PatientName": "", "PatientID": ""}
    if mode == "keep":
        return Identity(study | own | _now(), series, True)
    # A study's UID is long and random. A code that came from the patient's ID alone could be guessed.
    code = "S" + hashlib.sha256(f"blind {own['StudyInstanceUID']}".encode()).hexdigest()[:10].upper()
    coded = {"PatientName": f"Blinded^{code}", "PatientID": code, "StudyID": "1", "StudyInstanceUID": uid_of(code)}
    coded |= {"ContentDate": "19000101", "ContentTime": "000000", "StudyDate": "19000101", "StudyTime": "000000"}
    coded |= {"PatientIdentityRemoved": "YES", "DeidentificationMethod": "No identifier of the exam is copied"}
    key = {name: own.get(name, "") for name in ("PatientID", "AccessionNumber", "StudyInstanceUID")}
    return Identity(study | coded, uid_of(series), True, f"{code}-{uid_of(series)[-5:]}", key)


def _files_of(source: Path) -> list[Path]:
    return [path for path in visible(source) if path.is_file()] if source.is_dir() else [source]


def _header_of(source: Path) -> tuple[dict[str, str], str]:
    """The identifiers in the first image, and what tells its scan from the study's others."""
    for file in (path for path in _files_of(source) if path.is_file() and format_of(path) == "DICOM"):
        with private(source):
            if "Rows" in (header := read_header(file)):
                found = {name: str(header.get(name)) for name in _KEPT if header.get(name)}
                return found, f"{header.get('SeriesInstanceUID', '')}{header.get('SOPInstanceUID', '')}"
    return {}, ""


def _checksum(source: Path | bytes) -> str:
    total = hashlib.sha256(source if isinstance(source, bytes) else b"")
    for path in [] if isinstance(source, bytes) else _files_of(source):
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
