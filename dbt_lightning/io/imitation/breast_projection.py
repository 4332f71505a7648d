"""A sweep as one multi-frame Breast Projection X-Ray image for processing (PS3.3 A.74), as Hologic stores it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.io.imitation.exam import DATE, TIME, Attributes, Exam, coded, dataset, decimal

if TYPE_CHECKING:
    from pydicom import Dataset

_SOP_CLASS = "1.2.840.10008.5.1.4.1.1.13.1.5"
_IMAGE_TYPE = ["ORIGINAL", "PRIMARY", "TOMO_PROJ", "NONE"]
_ELEMENT_MM = 0.07
_PULSE_MS, _SWEEP_MS = 25.0, 3700.0  # assumed
_MAS_PER_MGY, _ORGAN_DGY_PER_MGY = 12.0, 0.003  # assumed: the class requires these figures, which we do not simulate


def projection_header(exam: Exam, event_uid: str) -> Attributes:
    views, distance_mm = exam.scan.geometry.views, exam.scanner.source_to_detector_mm
    to_breast_mm = distance_mm - exam.support_mm - exam.thickness_mm  # Hologic measures to its top
    field = exam.field_of_view()
    field["FieldOfViewDimensionsInFloat"] = field.pop("FieldOfViewDimensions")
    shared = _groups(
        FrameAnatomySequence={
            "FrameLaterality": exam.laterality,
            "AnatomicRegionSequence": coded("76752008", "Breast"),
        },
        PixelValueTransformationSequence={"RescaleIntercept": "0", "RescaleSlope": "1", "RescaleType": "US"},
        FrameVOILUTSequence={"WindowCenter": "1024", "WindowWidth": "2048"},
        IrradiationEventIdentificationSequence={"IrradiationEventUID": event_uid},
        FieldOfViewSequence=field,
        FramePixelDataPropertiesSequence={
            "FrameType": _IMAGE_TYPE,
            "PixelIntensityRelationship": "LIN",
            "PixelIntensityRelationshipSign": 1,
            "ImagerPixelSpacing": exam.pixel_spacing,
            "GeometricalProperties": "UNIFORM",
            "ImageProcessingApplied": "NONE",
        },
        CollimatorShapeSequence=exam.collimator(),
        XRayFilterSequence=exam.filter(),
        XRayGridSequence=exam.grid(),
        XRayGeometrySequence={
            "DistanceSourceToDetector": decimal(distance_mm),
            "DistanceSourceToPatient": decimal(to_breast_mm),
            "DistanceSourceToIsocenter": distance_mm - exam.scanner.pivot_mm,
            "EstimatedRadiographicMagnificationFactor": decimal(distance_mm / to_breast_mm),
        },
    )
    whole = _exposure(exam, views)
    return {
        **exam.shared(),
        **whole,
        "SOPClassUID": _SOP_CLASS,
        "ImageType": _IMAGE_TYPE,
        "InstanceNumber": 1,
        "NumberOfFrames": views,
        "PositionReferenceIndicator": "",
        "ContentQualification": "RESEARCH",
        "AcquisitionDateTime": DATE + TIME,
        "AcquisitionDuration": _SWEEP_MS / 1000,
        "PositionerMotion": "ROTATION_CONT",
        "TypeOfDetectorMotion": "ROTATION_CONT" if exam.scanner.detector_turn else "STATIONARY",
        "PatientOrientationCodeSequence": coded("C86043", "erect", CodingSchemeDesignator="NCIt"),
        "XRayTubeCurrentInmA": 1000 * _MAS_PER_MGY * (exam.scan.air_kerma_mgy or 0) / (views * _PULSE_MS),
        "ExposureControlModeDescription": "Simulated",
        "DetectorBinning": [decimal(mm / _ELEMENT_MM) for mm in exam.scan.geometry.pixel_mm[::-1]],
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": [
            _frame(exam, n, angle) for n, angle in enumerate(exam.angles_deg.tolist())
        ],
    }


def _groups(**macros: Attributes) -> "Dataset":
    return dataset(**{name: [dataset(**attributes)] for name, attributes in macros.items()})


def _exposure(exam: Exam, views: int) -> Attributes:
    mgy = (exam.scan.air_kerma_mgy or 0) * views / exam.scan.geometry.views
    return exam.dose(views) | {
        "ExposureTimeInms": _PULSE_MS * views,
        "ExposureInmAs": _MAS_PER_MGY * mgy,
        "OrganDose": decimal(_ORGAN_DGY_PER_MGY * mgy),
    }


def _frame(exam: Exam, index: int, angle_deg: float) -> "Dataset":
    """The isocentre's axes are fixed to the room, with z upward and x toward the patient's right (C.8.31.6)."""
    scanner, gantry_deg = exam.scanner, exam.gantry_deg
    isocentre: Attributes = {
        "XRaySourceIsocenterPrimaryAngle": gantry_deg + angle_deg,
        "XRaySourceIsocenterSecondaryAngle": 0.0,
    }
    for part, height_mm, turn_deg in (
        ("BreastSupport", exam.support_mm, gantry_deg),
        ("Detector", 0.0, gantry_deg + scanner.detector_turn * angle_deg),
    ):
        arm_mm, turn = height_mm - scanner.pivot_mm, math.radians(turn_deg)
        isocentre |= {
            f"{part}IsocenterPrimaryAngle": turn_deg,
            f"{part}IsocenterSecondaryAngle": 0.0,
            f"{part}XPositionToIsocenter": arm_mm * math.sin(turn),
            f"{part}YPositionToIsocenter": 0.0,
            f"{part}ZPositionToIsocenter": arm_mm * math.cos(turn),
        }
    (rows, _), (down_mm, across_mm), way = exam.stored_shape, exam.scan.geometry.pixel_mm[::-1], exam.hanging
    isocentre |= {  # a right breast's Field of View Rotation turns its image from there
        "DetectorActiveAreaTLHCPosition": [-(rows - 1) / 2 * down_mm, across_mm / 2, 0.0],
        "DetectorActiveAreaOrientation": [0, 1, 0, 1, 0, 0],
    }
    seconds = index * _SWEEP_MS / 1000 / exam.scan.geometry.views
    when = f"{DATE}{TIME[:4]}{seconds:09.6f}"
    return _groups(
        FrameContentSequence={
            "FrameAcquisitionNumber": index + 1,
            "FrameReferenceDateTime": when,
            "FrameAcquisitionDateTime": when,
            "FrameAcquisitionDuration": _PULSE_MS,
        },
        PositionerPositionSequence={
            "PositionerPrimaryAngle": decimal(gantry_deg + angle_deg),
            "PositionerPrimaryAngleDirection": "CW",
        },
        DetectorPositionSequence={
            "DetectorPrimaryAngle": "0",
            "DetectorSecondaryAngle": decimal(way * angle_deg * (1 - scanner.detector_turn)),
        },
        XRayAcquisitionDoseSequence=_exposure(exam, 1),
        IsocenterReferenceSystemSequence=isocentre,
    )


def matrices_text(exam: Exam) -> str:
    """Hologic's private (0019,1060): each element of the views' 3 x 4 projection matrices, and a cubic fitted to it.

    The layout is that of real files. The matrices' axes are ours: they take (z, y, x, 1) in mm to (row, col, 1).
    """
    geometry, angles = exam.scan.geometry, exam.angles_deg
    matrices = []
    for source, center, row_step, col_step in geometry.vectors:
        first = center - (np.subtract(geometry.detector_shape, 1) / 2) @ np.stack([row_step, col_step])
        to_pixels = np.linalg.inv(np.column_stack([row_step, col_step, first - source]))
        matrices.append(np.column_stack([to_pixels, -to_pixels @ source]).ravel())
    lines = ["Simulated geometry", f"{len(angles)} views", "Data (is im theta Matrix)", "Fit (c1 c2 c3 c4 chisq)"]
    powers = np.vander(angles, 4, increasing=True)
    for element, values in enumerate(np.transpose(matrices)):
        lines += [f"{n} {element} {at:f} {value:e}" for n, (at, value) in enumerate(zip(angles, values, strict=True))]
        fit = np.linalg.lstsq(powers, values, rcond=None)[0]
        lines.append(" ".join([str(element), *(f"{each:e}" for each in (*fit, ((powers @ fit - values) ** 2).sum()))]))
    return "\r\n".join(lines)
