"""A sweep as GE and Siemens store it: a Digital Mammography image for processing for each view (PS3.3 A.27)."""

from dbt_lightning.io.imitation.exam import Attributes, Exam, coded, decimal

_SOP_CLASS = "1.2.840.10008.5.1.4.1.1.1.2.1"


def mammogram_headers(exam: Exam) -> list[Attributes]:
    distance_mm, is_ge = exam.scanner.source_to_detector_mm, exam.unit.maker == "ge"
    series = {
        **exam.shared(),
        **exam.filter(),
        **exam.grid(),
        **exam.dose(1),
        **(exam.collimator() | exam.field_of_view() if is_ge else {}),
        "SOPClassUID": _SOP_CLASS,
        "ImageType": ["ORIGINAL", "PRIMARY", ""],
        "ImageLaterality": exam.laterality,
        "ViewPosition": exam.view,
        "OrganExposed": "BREAST",
        "AnatomicRegionSequence": coded("76752008", "Breast"),
        "ImagerPixelSpacing": exam.pixel_spacing,
        "DistanceSourceToDetector": decimal(distance_mm),
        # One real GE header has the same number for both distances.
        "DistanceSourceToPatient": decimal(distance_mm - (0 if is_ge else exam.support_mm)),
        "PixelIntensityRelationship": "LIN",
        "PixelIntensityRelationshipSign": 1,
        "RescaleIntercept": "0",
        "RescaleSlope": "1",
        "RescaleType": "US",
    }
    return [
        {
            **series,
            "InstanceNumber": number,
            # With no Positioner Primary Angle Direction, the angle grows from the patient's right toward the vertical.
            # GE's is taken to be the gantry's, and Siemens's the tube's.
            "PositionerPrimaryAngle": decimal(-exam.gantry_deg - (0 if is_ge else angle)),
            # It is positive where the beam runs toward the first row.
            "DetectorSecondaryAngle": decimal(angle * exam.hanging),
        }
        for number, angle in enumerate(exam.angles_deg.tolist(), 1)
    ]
