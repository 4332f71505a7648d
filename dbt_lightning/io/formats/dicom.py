"""Reading DICOM: projections or slices, in one multi-frame file or a file each."""

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import hologic
from dbt_lightning.io.formats.contents import TO_PATIENT, VOLUME_MARK, Contents, Stored, cut_off
from dbt_lightning.io.formats.dicom_frames import (
    KIND,
    Frame,
    lookup_table,
    pixel_keyword,
    private,
    read_header,
    without_copies,
)
from dbt_lightning.io.formats.dicom_scan import describe_scan
from dbt_lightning.io.formats.orbits import mm_per

if TYPE_CHECKING:
    from pydicom import Dataset

MOST_FRAMES = 5000
BREAST_TOMOSYNTHESIS = "1.2.840.10008.5.1.4.1.1.13.1.3"
_SLICE_CLASSES = (BREAST_TOMOSYNTHESIS, "1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.2.1")  # and CT's two
_PIXEL_MODULE = (
    "Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated", "BitsStored", "HighBit",
    "PixelRepresentation",
)  # fmt: skip


def _is_image(header: "Dataset") -> bool:
    """False for a DICOMDIR or a report. A file that is cut off before its pixels still counts as an image."""
    sop_class = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    return "Rows" in header or not sop_class or "Image" in sop_class.name or sop_class.name == str(sop_class)


def series_of(file: Path) -> tuple[str, str, int] | None:
    """Keys for an image's patient and series, to compare and never to show, and its number of frames."""
    with private(file):
        header = read_header(file)
        if not _is_image(header):
            return None
        series = str(header.get("SeriesInstanceUID", ""))
        return str(header.get("PatientID") or series), series, int(header.get("NumberOfFrames") or 1)


def open_dicom(path: Path, files: list[Path]) -> Contents:
    """`files` as one stack. `path`, which is the file or their folder, stands for them in messages."""
    with private(path):
        headers = {file: header for file in files if _is_image(header := read_header(file))}
        hidden = [file for file, header in headers.items() if hologic.is_private(header)]
        header_file = hidden[0] if len(hidden) == 1 < len(headers) else None
        headers = {file: header for file, header in headers.items() if file != header_file}
        _check_one_series(path, headers)
        first = next(iter(headers.values()))
        shape = (sum(int(h.get("NumberOfFrames") or 1) for h in headers.values()), int(first.Rows), int(first.Columns))
        contents = Contents.single(Stored(path, KIND, shape, np.dtype("float32"), lambda: np.empty(shape)), images=True)
        contents.files, contents.header_file = list(headers), header_file
        if shape[0] > MOST_FRAMES:
            raise InputError(
                f"{path} claims {shape[0]:,} frames of {shape[1]} x {shape[2]} pixels, and the limit is "
                f"{MOST_FRAMES:,}. It is damaged, or holds more than one scan."
            )
        for file, header in headers.items():
            _check_pixels(path, file, header)
        frames = [Frame(f, h, i) for f, h in headers.items() for i in range(int(h.get("NumberOfFrames") or 1))]
        contents.is_volume = _is_volume(frames)
        frames = _describe_volume(contents, frames) if contents.is_volume else describe_scan(contents, frames)
    stored = contents.arrays[""]
    stored.shape, stored.read = (len(frames), *shape[1:]), lambda: _pixels(contents, frames)
    if contents.first_voxel_mm is not None:
        with private(path):
            _undo_hanging(contents, frames)
    return contents


def _check_one_series(path: Path, headers: dict[Path, "Dataset"]) -> None:
    if not headers:
        raise InputError(f"{path} holds DICOM, but no image. Give the folder of the images themselves.")
    for header in headers.values():
        if hologic.is_private(header):
            raise hologic.refusal(path)
        if "Rows" not in header or pixel_keyword(header) is None:
            raise cut_off(path, KIND, "an image ends before its pixels")
        if header.get("SamplesPerPixel", 1) != 1:
            raise InputError(f"{path} holds colour pictures. Export the original projections or slices instead.")
    series = Counter((h.get("SeriesInstanceUID"), h.get("SOPClassUID"), h.Rows, h.Columns) for h in headers.values())
    # Scripts that rewrite the views often give each a series of its own.
    patients = {str(header.get("PatientID")) for header in headers.values()}
    is_scattered = len(series) == len(headers) > 2 and len(patients) == len({key[1:] for key in series}) == 1
    if len(series) > 1 and not is_scattered:
        found = ", ".join(f"{n} of {rows} x {cols}" for (*_, rows, cols), n in series.most_common(4))
        raise InputError(
            f"{path} mixes {len(series)} DICOM series or kinds of image (files: {found}). "
            "Put each series in its own folder."
        )
    if len(patients - {"None", ""}) > 1:
        raise InputError(f"{path} mixes the images of {len(patients)} patients. Give each exam its own folder.")


def _check_pixels(path: Path, file: Path, header: "Dataset") -> None:
    syntax = header.file_meta.get("TransferSyntaxUID")
    if syntax is None or not (syntax.is_compressed or syntax.is_deflated):
        needed = int(header.get("NumberOfFrames") or 1) * header.Rows * header.Columns * header.BitsAllocated // 8
        if file.stat().st_size < needed:
            raise cut_off(path, KIND, f"an image has {file.stat().st_size:,} of at least {needed:,} bytes")
    elif int(header.get("NumberOfFrames") or 1) > file.stat().st_size // 8:
        raise cut_off(path, KIND, "it claims more frames than it has room for")


def _is_volume(frames: list[Frame]) -> bool:
    header = frames[0].header
    if header.get("SOPClassUID") in _SLICE_CLASSES or header.get("Modality") in ("CT", "MR"):
        return True
    positions = {tuple(frame.numbers("ImagePositionPatient", ())) for frame in frames}
    return len(positions) > 1 and len({frame.number("PositionerPrimaryAngle") for frame in frames}) == 1


def _describe_volume(contents: Contents, frames: list[Frame]) -> list[Frame]:
    frames = without_copies(frames, [tuple(frame.numbers("ImagePositionPatient", ())) for frame in frames])
    first = frames[0]
    step = first.number("SpacingBetweenSlices") or first.number("SliceThickness")
    cosines = first.numbers("ImageOrientationPatient", (1, 0, 0, 0, 1, 0))
    axes = np.array([np.cross(cosines[:3], cosines[3:]), cosines[3:], cosines[:3]])
    if len(frames) > 1 and all(frame.get("ImagePositionPatient") for frame in frames):
        positions = np.array([frame.get("ImagePositionPatient") for frame in frames], dtype=float)
        heights = positions @ axes[0]
        frames, steps = [frames[i] for i in np.argsort(heights)], np.diff(np.sort(heights))
        step = float(f"{steps.mean():.7g}")
        if np.ptp(steps) >= 0.1 * step:
            raise InputError(
                f"The slices in {contents.path} lie from {steps.min():.3g} to {steps.max():.3g} mm apart, so some are "
                "missing or repeated. Export the whole series again."
            )
    else:
        frames.sort(key=lambda frame: (frame.number("InstanceNumber") or 0, frame.index))
    if step and (spacing := first.numbers("PixelSpacing")) is not None:
        contents.spacing_mm = (abs(step), float(spacing[0]), float(spacing[1]))
    if VOLUME_MARK in str(first.header.get("SeriesDescription", "")):
        contents.first_voxel_mm = tuple(axes @ np.array(frames[0].get("ImagePositionPatient"), dtype=float))
    elif first.get("ImageOrientationPatient"):
        contents.directions = axes if first.header.get("Modality") in ("CT", "MR") else _as_if_craniocaudal(axes)
    contents.hounsfield = first.header.get("Modality") == "CT"
    return frames


def _undo_hanging(contents: Contents, frames: list[Frame]) -> None:
    """Turn a volume of ours that is stored as mammograms hang back into our axes. Its frames were written along +z."""
    across, down = np.array(frames[0].get("ImageOrientationPatient"), dtype=float).reshape(2, 3)
    if abs(across[1]) < 0.9 or len(frames) < 2 or contents.spacing_mm is None:
        return
    frames.sort(key=lambda frame: frame.number("InStackPositionNumber") or 0)
    first, last = (np.array(frames[end].get("ImagePositionPatient"), dtype=float) for end in (0, -1))
    z, y = (last - first) / np.linalg.norm(last - first), np.array([0, TO_PATIENT[1], 0])
    x, (dz, dx, dy), stored = np.cross(y, z), contents.spacing_mm, contents.arrays[""]
    (count, nx, ny), read, sign_y, sign_x = stored.shape, stored.read, round(across @ y), round(down @ x)
    first += (sign_y < 0) * (ny - 1) * dy * across + (sign_x < 0) * (nx - 1) * dx * down
    contents.spacing_mm, contents.first_voxel_mm = (dz, dy, dx), tuple(np.array([z, y, x]) @ first)
    stored.shape, stored.read = (count, ny, nx), lambda: read().transpose(0, 2, 1)[:, ::sign_y, ::sign_x]


def _as_if_craniocaudal(axes: np.ndarray) -> np.ndarray:
    """Tomosynthesis slices lie along the support in any view, so only the way to the nipple is taken over."""
    along_y = 1 + int(np.abs(axes[1:, 1]).argmax())
    directions, up = np.zeros((3, 3)), -1 if axes[0, 2] < -0.3 else 1
    directions[0, 2], directions[along_y, 1] = up, np.sign(axes[along_y, 1]) or -1
    directions[3 - along_y, 0] = 1
    directions[3 - along_y, 0] *= np.linalg.det(directions) * np.sign(np.linalg.det(axes))  # it stays unmirrored
    return directions


def _pixels(contents: Contents, frames: list[Frame]) -> np.ndarray:
    """Rescaled values. MONOCHROME1 only says how to display them, so it inverts nothing. It notes any padding."""
    path, is_volume, stored = contents.path, contents.is_volume, contents.arrays[""]
    stack = np.empty((len(frames), frames[0].header.Rows, frames[0].header.Columns), np.float32)
    file, decoded = None, np.empty(0)
    with private(path):
        for index, (image, frame) in enumerate(zip(stack, frames, strict=True)):
            if frame.file != file:
                file, decoded = frame.file, _decode(path, frame.file).reshape(-1, *image.shape)
            image[:] = decoded[frame.index]
            if not is_volume and (padded := _padding(frame, image)).any():
                stored.padding = np.zeros(stack.shape, bool) if stored.padding is None else stored.padding
                stored.padding[index] = padded
            if (mapped := _through_table(frame, image, is_volume)) is not None:
                image[:] = mapped
                continue
            linear = frame.get("PixelIntensityRelationship") == "LIN"
            if not is_volume and linear and frame.number("PixelIntensityRelationshipSign") == -1:
                np.subtract(2**frame.header.BitsStored - 1, image, out=image)
            scale = "RealWorldValue" if is_volume and frame.number("RealWorldValueSlope") else "Rescale"
            image *= frame.number(f"{scale}Slope") or 1
            image += frame.number(f"{scale}Intercept") or 0
            if scale == "RealWorldValue":
                image *= _per_mm(frame)
    return stack


def _padding(frame: Frame, stored: np.ndarray) -> np.ndarray:
    """Which of the stored values are no part of the image (PS3.3 C.7.5.1.1.2)."""
    kind = (pixel_keyword(frame.header) or "").removesuffix("PixelData")
    if (value := frame.get(f"{kind}PixelPaddingValue")) is None:
        return np.zeros((), bool)
    limit = frame.get(f"{kind}PixelPaddingRangeLimit")
    low, high = sorted(np.array([value, value if limit is None else limit], np.float32))
    return np.isnan(stored) if np.isnan(low) else (stored >= low) & (stored <= high)


def _per_mm(frame: Frame) -> float:
    """What turns the unit of a Real World Value Mapping into 1/mm, if it is one over a length."""
    codes = [str(item.get("CodeValue")) for item in frame.items("MeasurementUnitsCodeSequence")]
    found = re.fullmatch(r"1?/(\w+)|(\w+?)-1", codes[0]) if codes else None
    return 1 / (mm_per(found[1] or found[2]) or 1) if found else 1.0


def _through_table(frame: Frame, image: np.ndarray, is_volume: bool) -> np.ndarray | None:
    """The values of a frame whose header maps them through a table in place of a slope (PS3.3 C.11.1 and C.7.6.16)."""
    if is_volume and (values := frame.get("RealWorldValueLUTData")) is not None:
        table, first = (
            np.array(values, np.float32) * _per_mm(frame),
            int(frame.number("RealWorldValueFirstValueMapped") or 0),
        )
    elif (item := lookup_table(frame)) is not None:
        count, first, _ = item.LUTDescriptor
        if isinstance(data := item.LUTData, bytes):
            is_big = frame.header.file_meta.get("TransferSyntaxUID") == "1.2.840.10008.1.2.2"
            data = np.frombuffer(data, "u1" if len(data) < 2 * (count or 2**16) else ">u2" if is_big else "<u2")
        table = np.array(data, np.float32, ndmin=1)[: count or 2**16]
        first -= 2**16 * (first >= 2**15 and frame.header.get("PixelRepresentation") == 1)
    else:
        return None
    mapped = table[np.clip(image - first, 0, len(table) - 1).astype(np.intp)]
    is_inverted = (
        frame.get("PixelIntensityRelationship") == "LIN" and frame.number("PixelIntensityRelationshipSign") == -1
    )
    return table.max() - mapped if is_inverted and not is_volume and table[-1] > table[0] else mapped


def _decode(path: Path, file: Path) -> np.ndarray:
    import pydicom
    from pydicom.pixels import get_decoder

    image = pydicom.dcmread(file, force=True)
    if "TransferSyntaxUID" not in image.file_meta:
        image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    syntax = image.file_meta.TransferSyntaxUID
    try:
        decoder = get_decoder(syntax)
    except NotImplementedError:
        raise InputError(f"{path} is compressed in a way that cannot be decoded. Export it uncompressed.") from None
    if decoder.is_available and "JPEG Extended" not in syntax.name:
        return image.pixel_array
    # pydicom's plugin for lossless JPEG is under the GPL, but SimpleITK has GDCM. It would invert and rescale, so
    # it gets a file with the pixels alone.
    import SimpleITK as sitk

    bare = pydicom.Dataset()
    for keyword in (*_PIXEL_MODULE, "PixelData"):
        if keyword in image:
            bare.add(image[keyword])
    bare.PhotometricInterpretation, bare.SOPInstanceUID = "MONOCHROME2", pydicom.uid.generate_uid()
    bare.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.file_meta = pydicom.dataset.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = syntax
    with tempfile.TemporaryDirectory() as folder:
        bare.save_as(Path(folder, "pixels.dcm"), enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(Path(folder, "pixels.dcm")), imageIO="GDCMImageIO"))
