"""Whose exam a DICOM output is: the exam's own identifiers, a stable code in their place, or nobody's."""

import hashlib
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal

from dbt_lightning._warnings import quietly
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.detect import format_of, open_path
from dbt_lightning.io.formats.dicom_frames import private, read_header
from dbt_lightning.io.options import ScanOptions

Mode = Literal["none", "keep", "blind"]

_KEPT = (
    "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate",
    "StudyTime", "StudyID", "StudyDescription", "AccessionNumber", "ReferringPhysicianName",
)  # fmt: skip
_EMPTY = dict.fromkeys(("PatientBirthDate", "PatientSex", "AccessionNumber", "ReferringPhysicianName"), "")
_INFER = ScanOptions()


def uid_of(*parts: object) -> str:
    """A DICOM UID that depends only on these, and does not give them away."""
    return f"2.25.{uuid.UUID(bytes=hashlib.sha256(repr(parts).encode()).digest()[:16], version=4).int}"


@dataclass(frozen=True)
class Identity:
    """What all DICOM files of one exam share."""

    attributes: Mapping[str, str]
    """The patient's and the study's, by their DICOM keywords."""
    seed: str
    """From which, with a file's pixels, its own UIDs follow."""
    hangs: bool = False
    """Whether images are stored as mammograms hang, with the chest wall left or right."""
    code: str = ""
    """Names a blinded scan. The scans of one study share its first part."""
    key: Mapping[str, str] = field(default_factory=dict)
    """The identifiers that the exam's own header has, or empty text."""


def _now() -> dict[str, str]:
    now = datetime.now()
    return {"ContentDate": now.strftime("%Y%m%d"), "ContentTime": now.strftime("%H%M%S")}


def anonymous() -> Identity:
    """A patient of its own, or archives would merge all volumes into one."""
    seed, now = uuid.uuid4().hex, _now()
    study = {"StudyInstanceUID": uid_of(seed), "StudyDate": now["ContentDate"], "StudyTime": now["ContentTime"]}
    patient = {"PatientName": "Research^Only", "PatientID": f"research-{seed[:10]}", "StudyID": "1"}
    return Identity(_EMPTY | patient | study | now, seed)


def identity_of(source: Path | bytes, mode: Mode, options: ScanOptions = _INFER) -> Identity:
    """For a scan's file or folder, opened as its reader opens it with these options, or for its projections' bytes.

    A scan that has no DICOM header is a patient and a study of its own, named after its contents.
    """
    if mode == "none":
        return anonymous()
    stated, series = _stated(source, options) if isinstance(source, Path) else ({}, hashlib.sha256(source).hexdigest())
    study_uid = stated.get("StudyInstanceUID") or uid_of(series)
    label = source.resolve().name[:48].replace("\\", "_") if isinstance(source, Path) and not stated else "unnamed"
    name = f"{label}-{uid_of(study_uid)[-12:]}"
    own = {"PatientName": name * ("PatientID" not in stated), "PatientID": name, "StudyInstanceUID": study_uid} | stated
    study = _EMPTY | {"StudyDate": "", "StudyTime": "", "StudyID": ""}
    key = {name: stated.get(name, "") for name in ("PatientID", "AccessionNumber", "StudyInstanceUID")}
    if mode == "keep":
        return Identity(study | own | _now(), series, True, key=key)
    # A study's UID is long and random. A code that came from the patient's ID alone could be guessed.
    code = "S" + hashlib.sha256(f"blind {study_uid}".encode()).hexdigest()[:10].upper()
    coded = {"PatientName": f"Blinded^{code}", "PatientID": code, "StudyID": "1", "StudyInstanceUID": uid_of(code)}
    coded |= {"ContentDate": "19000101", "ContentTime": "000000", "StudyDate": "19000101", "StudyTime": "000000"}
    coded |= {"PatientIdentityRemoved": "YES", "DeidentificationMethod": "No identifier of the exam is copied"}
    return Identity(study | coded, uid_of(series), True, f"{code}-{uid_of(series)[-5:]}", key)


def require_apart(exams: Iterable[Mapping[str, str]]) -> None:
    """Refuse two patients under one study's UID, whom an archive, and a code, would take for one.

    Each exam has the keys of `Identity.key`, and `scan` to name it by.
    """
    first: dict[str, Mapping[str, str]] = {}
    for exam in exams:
        if exam.get("StudyInstanceUID") and exam.get("PatientID"):
            other = first.setdefault(exam["StudyInstanceUID"], exam)
            if other["PatientID"].lstrip("'") != exam["PatientID"].lstrip(
                "'"
            ):  # a table quotes what starts as a formula
                raise InputError(
                    f"{other['scan']} and {exam['scan']} have different Patient IDs but one Study Instance UID, so "
                    "they would become one patient. Give each study its own UID."
                )


def _stated(source: Path, options: ScanOptions) -> tuple[dict[str, str], str]:
    """The identifiers in the scan's headers, and what tells it from its study's other scans."""
    with quietly():
        contents = open_path(source, options)
    given = Path(options.header) if options.header else contents.header_file
    views = contents.files[:1] * (contents.kind == "DICOM")
    headers = [_identifiers(source, file) for file in (*views, *([given] if is_dicom(given) and given else ()))]
    named = [header for header in headers if "PatientID" in header[0]]
    if len({found["PatientID"] for found, _ in named}) > 1:
        raise InputError(f"The views of {source} and the header that goes with them name different patients.")
    found, series = next(iter(named or headers), ({}, ""))
    if "StudyInstanceUID" in found and series and (views or not options.header):
        return found, series
    # One file may hold several scans, of which these keys choose one.
    total = hashlib.sha256(f"{options.variable or ''}{options.raw_offset or ''}".encode())
    for path in contents.files:
        with path.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return found, total.hexdigest()


def is_dicom(path: Path | str | None) -> bool:
    return path is not None and Path(path).is_file() and format_of(Path(path)) == "DICOM"


def _identifiers(source: Path, file: Path) -> tuple[dict[str, str], str]:
    with private(source):
        header = read_header(file)
        found = {name: str(header.get(name)) for name in _KEPT if header.get(name)}
        return found, f"{header.get('SeriesInstanceUID', '')}{header.get('SOPInstanceUID', '')}"
