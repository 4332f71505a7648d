"""Writing a volume as a DICOM Breast Tomosynthesis image (PS3.3, A.55), marked as derived and for research.

Of the scan it gets only the laterality, the view, the gantry's angle and whether there is an implant. Identifiers come
from an `Identity` alone.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np

from dbt_lightning import __version__
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io.formats.contents import TO_PATIENT, VOLUME_DESCRIPTION
from dbt_lightning.io.formats.dicom import BREAST_TOMOSYNTHESIS
from dbt_lightning.io.formats.identity import Identity, uid_of
from dbt_lightning.positioning import VIEWS, Positioning

if TYPE_CHECKING:
    from pydicom import Dataset

Kind = Literal["volume", "map", "mammogram"]

_LEVELS = 2**16 - 1
_IMAGE_TYPE = ["DERIVED", "PRIMARY", "TOMOSYNTHESIS"]
_PROPERTIES = {
    "PixelPresentation": "MONOCHROME",
    "VolumetricProperties": "VOLUME",
    "VolumeBasedCalculationTechnique": "NONE",
}


def _item(**attributes: object) -> "Dataset":
    from pydicom import Dataset

    item = Dataset()
    for keyword, value in attributes.items():
        setattr(item, keyword, value)
    return item


def _code(value: str, scheme: str, meaning: str, **more: object) -> list["Dataset"]:
    return [_item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning, **more)]


def _decimals(values: Iterable[float]) -> list[str]:
    return [f"{value + 0.0:.9g}" for value in values]  # a decimal string holds 16 characters


def write_dicom(
    path: Path, volume: np.ndarray, grid: Grid, positioning: Positioning | None, identity: Identity, kind: Kind
) -> None:
    """16 bits over the volume's range. The Real World Value Mapping turns them back into 1/mm.

    A synthetic mammogram is a volume of one slice, with values from 0 to 1 that are ready for display.
    """
    from pydicom.dataset import FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian

    if volume.size * 2 >= 2**32 - 1 or max(grid.shape[1:]) > _LEVELS:
        raise InputError("A DICOM file holds at most 4 GB, and 65,535 voxels a side. Write .mha or .npy instead.")
    low = min(float(volume.min()), 0.0)
    slope = 1.0 if volume.dtype == np.uint8 else (float(volume.max()) - low) / _LEVELS or 1.0
    pixels: np.ndarray = np.empty(volume.shape, "<u2")
    for stored, values in zip(pixels, volume, strict=True):
        stored[:] = np.rint((values.astype(np.float64) - low) / slope)
    positioning = positioning or Positioning()
    nearest = min(
        ("CC", "MLO", "ML", "ISO", "FB", "SIO", "LM", "LMO"), key=lambda name: _degrees_off(name, positioning)
    )
    view, axes = VIEWS[positioning.view or nearest], positioning.axes * TO_PATIENT
    window = _window(pixels, low / slope, kind)
    corner, steps = grid.point_at((0, 0, 0))[::-1] @ axes, axes * np.array(grid.voxel_mm[::-1])[:, None]
    if identity.hangs and (len(pixels) > 1 or kind == "mammogram"):
        pixels, corner, steps = _hung(pixels, corner, steps, positioning)
    pixels = np.ascontiguousarray(pixels)
    contents = (
        identity.seed,
        identity.attributes["StudyInstanceUID"],
        identity.hangs,
        kind,
        hashlib.sha256(pixels.data).hexdigest(),
    )
    organization, image_type = (
        uid_of(contents, "dimensions"),
        [*_IMAGE_TYPE, "GENERATED_2D" if kind == "mammogram" else "NONE"],
    )
    shared = _shared_groups(steps, window, positioning)
    if kind != "mammogram":
        shared.RealWorldValueMappingSequence = [_mapping(slope, low)]
    image = _item(
        SOPClassUID=BREAST_TOMOSYNTHESIS,
        SpecificCharacterSet="ISO_IR 192",
        SOPInstanceUID=uid_of(contents, "instance"),
        SeriesInstanceUID=uid_of(contents, "series"),
        FrameOfReferenceUID=uid_of(identity.seed, identity.attributes["StudyInstanceUID"], "frame"),
        **identity.attributes,
        Modality="MG",
        SeriesNumber=1 + get_args(Kind).index(kind),
        InstanceNumber=1,
        SeriesDescription=VOLUME_DESCRIPTION + f"; {kind}" * (kind != "volume"),
        ImageComments="For research only. Not for diagnosis."
        + " The view is assumed." * (positioning.view is None)
        + " The scan does not say whether there is an implant." * (positioning.has_implant is None),
        PositionReferenceIndicator="",
        Manufacturer="dbt-lightning",
        ManufacturerModelName="dbt-lightning",
        DeviceSerialNumber="none",
        SoftwareVersions=__version__,
        ImageType=image_type,
        **_PROPERTIES,
        ContentQualification="RESEARCH",
        BurnedInAnnotation="NO",
        LossyImageCompression="00",
        PresentationLUTShape="IDENTITY",
        BreastImplantPresent="YES" if positioning.has_implant else "NO",
        ViewCodeSequence=_code(view.code, "SCT", view.meaning, ViewModifierCodeSequence=[]),
        AcquisitionContextSequence=[],
        DimensionOrganizationType="3D",
        DimensionOrganizationSequence=[_item(DimensionOrganizationUID=organization)],
        DimensionIndexSequence=[
            _item(
                DimensionOrganizationUID=organization,
                DimensionIndexPointer=0x00200032,
                FunctionalGroupPointer=0x00209113,
            )
        ],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[
            _frame_groups(n, corner + n * steps[2], image_type) for n in range(len(pixels))
        ],
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        **window,  # also outside the functional groups, where dcmtk and its like look for it
        NumberOfFrames=len(pixels),
        Rows=pixels.shape[1],
        Columns=pixels.shape[2],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
    )
    image.add_new("PixelData", "OW", pixels.tobytes())
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.save_as(path, enforce_file_format=True)


def _degrees_off(view: str, positioning: Positioning) -> float:
    usual = VIEWS[view].gantry_deg * (-1 if positioning.laterality == "R" else 1)
    return abs((positioning.gantry_deg - usual + 180) % 360 - 180)


def _hung(
    pixels: np.ndarray, corner: np.ndarray, steps: np.ndarray, positioning: Positioning
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As mammograms hang: a right breast has its chest wall on the right, and the feet, or else the midline, are down.

    `corner` is the first pixel's place in the patient, and `steps` lead to the next column, row and frame.
    """
    right, _, head = positioning.axes[0]
    is_right = positioning.laterality == "R"
    x_runs_down = head < 0 if abs(head) > 0.1 else (right > 0) != is_right
    pixels, steps = pixels.transpose(0, 2, 1), steps[[1, 0, 2]]
    for step, axis, is_reversed in (0, 2, is_right), (1, 1, not x_runs_down):
        if is_reversed:
            pixels, corner = np.flip(pixels, axis), corner + (pixels.shape[axis] - 1) * steps[step]
            steps[step] *= -1
    return pixels, corner, steps


def _window(pixels: np.ndarray, intercept: float, kind: Kind) -> dict[str, str]:
    """It spans fat and gland. One over all the values would turn tissue black beside a calcification."""
    values = pixels.ravel()[:: pixels.size // 1_000_000 + 1] + intercept
    black, white = 0.0, _LEVELS if kind == "mammogram" else max(float(np.percentile(values, 99.9)), 2.0)
    tissue = values[values > 0.3 * np.percentile(values, 97)]
    if kind == "volume" and not intercept < -0.5 * white and len(tissue) and white > 100:
        black, white = 0.5 * float(np.median(tissue)), 2 * float(np.median(tissue))
    elif kind != "mammogram":
        black = float(np.percentile(values, 0.1))
    center, width = _decimals(((black + white) / 2 - intercept, max(white - black, 2)))
    return {"WindowCenter": center, "WindowWidth": width}


def _mapping(slope: float, intercept: float) -> "Dataset":
    mapping = _item(
        LUTExplanation="Linear attenuation coefficient",
        LUTLabel="ATTENUATION",
        MeasurementUnitsCodeSequence=_code("/mm", "UCUM", "/mm"),
        RealWorldValueIntercept=intercept,
        RealWorldValueSlope=slope,
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", _LEVELS)
    return mapping


def _shared_groups(steps: np.ndarray, window: dict[str, str], positioning: Positioning) -> "Dataset":
    sizes = np.linalg.norm(steps, axis=1)
    dx, dy, dz = _decimals(sizes)
    return _item(
        PixelMeasuresSequence=[_item(PixelSpacing=[dy, dx], SliceThickness=dz, SpacingBetweenSlices=dz)],
        PlaneOrientationSequence=[
            _item(ImageOrientationPatient=_decimals((steps / sizes[:, None])[:2].round(12).ravel()))
        ],
        FrameAnatomySequence=[
            _item(
                FrameLaterality=positioning.laterality or "U", AnatomicRegionSequence=_code("76752008", "SCT", "Breast")
            )
        ],
        PixelValueTransformationSequence=[_item(RescaleIntercept="0", RescaleSlope="1", RescaleType="US")],
        FrameVOILUTSequence=[_item(**window)],
    )


def _frame_groups(index: int, position: np.ndarray, image_type: list[str]) -> "Dataset":
    return _item(
        FrameContentSequence=[_item(StackID="1", InStackPositionNumber=index + 1, DimensionIndexValues=[index + 1])],
        PlanePositionSequence=[_item(ImagePositionPatient=_decimals(position))],
        XRay3DFrameTypeSequence=[_item(FrameType=image_type, **_PROPERTIES)],
    )
