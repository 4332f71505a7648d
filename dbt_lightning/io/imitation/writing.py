"""Putting an exam's headers and pixels into files."""

import hashlib
import uuid
from pathlib import Path
from typing import TYPE_CHECKING

from dbt_lightning._files import atomic_write, remove_outdated
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.geometry import Scanner
from dbt_lightning.io.imitation.breast_projection import matrices_text, projection_header
from dbt_lightning.io.imitation.exam import Exam, dataset
from dbt_lightning.io.imitation.mammograms import mammogram_headers
from dbt_lightning.simulation.flaws import Flaws
from dbt_lightning.xray import XRay

if TYPE_CHECKING:
    from pydicom import Dataset

_PREFIX = "simulated-"
_UNSTATED = ("vectors", "flip_rows", "flip_cols", "detector_offset_mm", "half_cone", "beam", "volume_center_mm")
_MAY_BE_MISSING = (
    "AnodeTargetMaterial BodyPartThickness BreastImplantPresent DetectorBinning DetectorSecondaryAngle DetectorType "
    "DistanceSourceToDetector DistanceSourceToIsocenter DistanceSourceToPatient EntranceDoseInmGy FilterMaterial "
    "FilterThicknessMaximum FilterThicknessMinimum FrameLaterality Grid ImageLaterality ImagerPixelSpacing "
    "IsocenterReferenceSystemSequence KVP Manufacturer ManufacturerModelName PaddleDescription PatientOrientation "
    "PixelIntensityRelationship PositionerPrimaryAngle ViewCodeSequence ViewPosition"
)


def check_exam(scanner: Scanner, xray: XRay, flaws: Flaws) -> None:
    """Refuse, before any work, what no header could state."""
    for key in (key for key in _UNSTATED if getattr(scanner, key) != getattr(Scanner, key)):
        raise InputError(f"A DICOM header cannot state geometry.{key}. Remove it, or end out= in .h5.")
    if scanner.gap_mm is None or scanner.detector_shape[0] == 1 or scanner.build().is_ct:
        raise InputError("These DICOM forms hold 3D tomosynthesis of a breast on a support. End out= in .h5.")
    if xray.spectrum:
        raise InputError("A DICOM header cannot state xray.spectrum. Remove it, or end out= in .h5.")
    for keyword in sorted(set(flaws.missing_tags) - set(known := _MAY_BE_MISSING.split())):
        raise InputError(f"flaws.missing_tags cannot leave out '{keyword}'. {suggest(keyword, known)}")


def write_exam(folder: Path, exam: Exam) -> None:
    """The exam in its unit's form. It takes the place of an earlier simulated exam in that folder."""
    from pydicom.dataset import FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

    if exam.thickness_mm <= 0:
        raise InputError(f"The header's thickness would be {exam.thickness_mm:g} mm. Raise flaws.thickness_error_mm.")
    pixels, is_multi_frame = exam.pixels().astype("<u2", order="C"), exam.unit.maker == "hologic"
    contents = f"{hashlib.sha256(pixels.data).hexdigest()} {exam.scanner} {exam.view} {exam.flaws}"

    def identifier(purpose: str | int) -> uuid.UUID:
        return uuid.uuid5(uuid.NAMESPACE_OID, f"{contents} {purpose}")

    def uid(purpose: str | int) -> str:
        return f"2.25.{identifier(purpose).int}"

    headers = [projection_header(exam, uid("event"))] if is_multi_frame else mammogram_headers(exam)
    earlier = set(folder.glob(f"{_PREFIX}*.dcm"))
    for index, header in enumerate(headers):
        image = dataset(**header, **{f"{part}InstanceUID": uid(part) for part in ("Study", "Series")})
        image.SOPInstanceUID = uid(index)
        if is_multi_frame:
            image.FrameOfReferenceUID = uid("frame")
            image.private_block(0x0019, "HOLOGIC, Inc.", create=True).add_new(0x60, "UT", matrices_text(exam))
        _leave_out(image, exam.flaws.missing_tags)
        image.add_new("PixelData", "OW", (pixels if is_multi_frame else pixels[index]).tobytes())
        image.file_meta = FileMetaDataset()
        image.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if is_multi_frame else ExplicitVRLittleEndian
        # As in an archive's download, the names do not tell the views' order.
        earlier.discard(path := folder / f"{_PREFIX}{identifier(index).hex[:12]}.dcm")
        with atomic_write(path) as scratch:
            image.save_as(scratch, enforce_file_format=True)
    for path in earlier:
        remove_outdated(path)


def _leave_out(image: "Dataset", keywords: tuple[str, ...]) -> None:
    image.walk(lambda owner, element: owner.__delitem__(element.tag) if element.keyword in keywords else None)
