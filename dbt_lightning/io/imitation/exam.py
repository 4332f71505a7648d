"""An exam to be written, and the attributes that every form of it has."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from dbt_lightning import __version__
from dbt_lightning.geometry import Scanner
from dbt_lightning.geometry.scanner import kept_views
from dbt_lightning.scan import Scan
from dbt_lightning.simulation.flaws import Flaws
from dbt_lightning.simulation.units import BITS, OBLIQUE_DEG, UNITS, Unit

if TYPE_CHECKING:
    from pydicom import Dataset

Attributes = dict[str, object]

DATE, TIME = "20000101", "120000"  # a simulated exam has no date, but some attributes must hold one

_MATERIALS = {
    "W": "TUNGSTEN", "Mo": "MOLYBDENUM", "Rh": "RHODIUM", "Al": "ALUMINUM", "Ag": "SILVER", "Cu": "COPPER",
    "Ti": "TITANIUM",
}  # fmt: skip
_VIEW_CODES = {"CC": ("399162004", "cranio-caudal"), "MLO": ("399368009", "medio-lateral oblique")}
_ORIENTATIONS = {"LCC": ["A", "R"], "RCC": ["P", "L"], "LMLO": ["A", "FR"], "RMLO": ["P", "FL"]}


def dataset(**attributes: object) -> "Dataset":
    from pydicom import Dataset

    made = Dataset()
    made.update(attributes)  # type: ignore[arg-type]  # it takes keywords too
    return made


def coded(value: str, meaning: str, **more: object) -> list["Dataset"]:
    return [dataset(**{"CodeValue": value, "CodingSchemeDesignator": "SCT", "CodeMeaning": meaning} | more)]


def decimal(value: float) -> str:
    return f"{round(value, 6) + 0.0:.8g}"


@dataclass(frozen=True)
class Exam:
    scan: Scan
    """The truth, with its tube and its air kerma."""
    scanner: Scanner
    """That of the scan's geometry. Its name picks the unit."""
    laterality: Literal["L", "R"] = "L"
    view: Literal["CC", "MLO"] = "CC"
    flaws: Flaws = Flaws()  # noqa: RUF009 (it is frozen)
    """Those of the readings and the header count here."""
    displayed_thickness_mm: float | None = None
    """Where the paddle is not level, the thickness that the unit measures. None takes the scan's."""

    @property
    def unit(self) -> Unit:
        return UNITS[self.scanner.name]

    @property
    def angles_deg(self) -> np.ndarray:
        """From the support's normal, toward the patient's right under an upright gantry."""
        angles = self.scanner.view_angles_deg()
        return angles[kept_views(self.scanner.keep_views, len(angles))]

    @property
    def gantry_deg(self) -> float:
        """Toward the patient's right. An oblique view's beam enters on the medial side."""
        return OBLIQUE_DEG * (self.view == "MLO") * self.hanging

    @property
    def hanging(self) -> int:
        """1 if the stored columns advance along +y and the rows along +x, as a left breast's do, and -1 if against."""
        return 1 if self.laterality == "L" else -1

    @property
    def thickness_mm(self) -> float:
        """As the header states it."""
        assert self.scan.thickness_mm
        return round(float(self.displayed_thickness_mm or self.scan.thickness_mm) + self.flaws.thickness_error_mm, 1)

    @property
    def support_mm(self) -> float:
        return float(self.scan.geometry.grid.low_mm[0])

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.scan.geometry.detector_shape[::-1]

    @property
    def pixel_spacing(self) -> list[str]:
        return [decimal(mm) for mm in self.scan.geometry.pixel_mm[::-1]]

    def pixels(self) -> np.ndarray:
        """(view, stored row, stored column)."""
        return self.unit.readings(self.scan, self.flaws).swapaxes(1, 2)[:, :: self.hanging, :: self.hanging]

    def shared(self) -> Attributes:
        """What stands at the top level of every form. There is no patient."""
        xray, (rows, cols) = self.scan.xray, self.stored_shape
        assert xray and xray.anode and xray.kvp
        unknown = "PatientName PatientID PatientBirthDate PatientSex ReferringPhysicianName StudyID AccessionNumber"
        return dict.fromkeys(unknown.split(), "") | {
            "StudyDate": DATE,
            "StudyTime": TIME,
            "ContentDate": DATE,
            "ContentTime": TIME,
            "Modality": "MG",
            "SeriesNumber": 1,
            "SeriesDescription": f"Simulated {self.laterality} {self.view}",
            "ImageComments": f"Simulated by dbt-lightning in the form of a {self.unit.model}. It shows no patient.",
            "Manufacturer": self.unit.manufacturer,
            "ManufacturerModelName": self.unit.model,
            "DeviceSerialNumber": "simulated",
            "SoftwareVersions": f"dbt-lightning {__version__}",
            "PresentationIntentType": "FOR PROCESSING",
            "BodyPartExamined": "BREAST",
            "ViewCodeSequence": coded(*_VIEW_CODES[self.view], ViewModifierCodeSequence=[]),
            "PatientOrientation": _ORIENTATIONS[self.laterality + self.view],
            "BreastImplantPresent": "YES" if self.flaws.implant else "NO",
            "AcquisitionContextSequence": [],
            "PositionerType": "MAMMOGRAPHIC",
            "BodyPartThickness": decimal(self.thickness_mm),
            "CompressionForce": "100",
            "PaddleDescription": "SPOT" if self.flaws.spot_paddle_mm else "STANDARD",
            "KVP": decimal(xray.kvp + self.flaws.kvp_error),
            "AnodeTargetMaterial": _MATERIALS[xray.anode],
            "FocalSpots": "0.3",
            "ExposureControlMode": "AUTOMATIC",
            "DetectorType": "SCINTILLATOR" if xray.absorber == "csi" else "DIRECT",
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME1",
            "PresentationLUTShape": "INVERSE",
            "Rows": rows,
            "Columns": cols,
            "BitsAllocated": 16,
            "BitsStored": BITS,
            "HighBit": BITS - 1,
            "PixelRepresentation": 0,
            "BurnedInAnnotation": "NO",
            "LossyImageCompression": "00",
        }

    def filter(self) -> Attributes:
        xray = self.scan.xray
        assert xray and xray.filter and xray.filter_mm is not None
        thickness = dict.fromkeys(("FilterThicknessMinimum", "FilterThicknessMaximum"), decimal(xray.filter_mm))
        return {"FilterType": "STRIP", "FilterMaterial": _MATERIALS[xray.filter], **thickness}

    def grid(self) -> Attributes:
        return {"Grid": ["RECIPROCATING", "FOCUSED"] if self.scan.xray and self.scan.xray.grid else "NONE"}

    def dose(self, views: int) -> Attributes:
        """That of so many of the views."""
        assert self.scan.air_kerma_mgy
        return {"EntranceDoseInmGy": decimal(self.scan.air_kerma_mgy * views / self.scan.geometry.views)}

    def collimator(self) -> Attributes:
        """Each edge is the first row or column that it hides, counted from 1 (PS3.3 C.8.7.3.1.1)."""
        (rows, cols), (far, side) = self.stored_shape, self.unit.collimated_pixels(self.scan.geometry.pixel_mm)
        left, right = (0, far)[:: self.hanging]
        return {
            "CollimatorShape": "RECTANGULAR",
            "CollimatorLeftVerticalEdge": left,
            "CollimatorRightVerticalEdge": cols + 1 - right,
            "CollimatorUpperHorizontalEdge": side,
            "CollimatorLowerHorizontalEdge": rows + 1 - side,
        }

    def field_of_view(self) -> Attributes:
        sizes_mm = np.multiply(self.stored_shape, self.scan.geometry.pixel_mm[::-1])
        return {
            "FieldOfViewShape": "RECTANGLE",
            "FieldOfViewDimensions": [round(mm) for mm in sizes_mm],
            "FieldOfViewOrigin": ["0", "0"],
            "FieldOfViewRotation": "0" if self.hanging > 0 else "180",
            "FieldOfViewHorizontalFlip": "NO",
        }
