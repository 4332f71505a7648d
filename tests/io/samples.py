"""A small scan with a closed form, and ways to save counts as other programs do. Nothing here uses dbt_lightning.io."""

import h5py
import numpy as np
import pydicom
import SimpleITK as sitk
import tifffile
from pydicom import uid
from scipy.io import savemat

from dbt_lightning.geometry import Scanner

BLANK = 40000.0
PATIENT = "Secret^Patient"
THICKNESS_MM = 40.0
SCANNER = Scanner(
    source_to_detector_mm=650,
    pivot_mm=45,
    gap_mm=10,
    views=11,
    first_angle_deg=15,
    last_angle_deg=-15,
    detector_shape=(44, 96),
    pixel_mm=(2.0, 2.0),
    volume_shape=(25, 40, 80),
    voxel_mm=(2.0, 2.0, 2.0),
)


def line_integrals(scanner=SCANNER):
    """A half cylinder between two plates with a ball in it, by sampling along each ray."""
    geometry = scanner.build_unreduced()
    origin, direction = geometry.rays(*(np.arange(n) for n in geometry.detector_shape))
    total = np.zeros(geometry.projection_shape)
    for z in scanner.gap_mm + np.arange(0.5, THICKNESS_MM):
        _, y, x = np.moveaxis(origin + direction * ((z - origin[..., :1]) / direction[..., :1]), -1, 0)
        total += 0.06 * (y**2 + (x - 4) ** 2 < 60**2) + 0.1 * ((z - 25) ** 2 + (y - 30) ** 2 + (x - 20) ** 2 < 25)
    return total * np.linalg.norm(direction, axis=-1) / np.abs(direction[..., 0])


COUNTS = np.rint(BLANK * np.exp(-line_integrals())).astype(np.uint16)
EXPECTED = np.log(BLANK / COUNTS)


def item(**attributes):
    dataset = pydicom.Dataset()
    dataset.update(attributes)
    return dataset


def dicom(pixels, sop_class=uid.DigitalMammographyXRayImageStorageForProcessing, **attributes):
    image = item(SOPClassUID=sop_class, SOPInstanceUID=uid.generate_uid(), SeriesInstanceUID="1.2.3", Modality="MG")
    image.PatientName, image.PatientID = PATIENT, "Secret123"
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME1", 16)
    image.update(attributes)
    return image


def multi_frame(path, counts=COUNTS, scanner=SCANNER, syntax=None, thickness=THICKNESS_MM):
    distance = scanner.source_to_detector_mm
    shared = item(
        XRayGeometrySequence=[
            item(DistanceSourceToDetector=distance, DistanceSourceToIsocenter=distance - scanner.pivot_mm)
        ],
        FramePixelDataPropertiesSequence=[
            item(
                ImagerPixelSpacing=list(scanner.pixel_mm),
                PixelIntensityRelationship="LIN",
                PixelIntensityRelationshipSign=1,
            )
        ],
    )
    frames = [
        item(PositionerPositionSequence=[item(PositionerPrimaryAngle=f"{angle:.6f}")])
        for angle in scanner.view_angles_deg()
    ]
    image = dicom(
        counts,
        uid.BreastProjectionXRayImageStorageForProcessing,
        BodyPartThickness=thickness,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=frames,
    )
    if syntax:
        image.compress(syntax)
    image.save_as(path, enforce_file_format=True)
    return path


def dicom_folder(path, counts=COUNTS, scanner=SCANNER, angles=None, numbered=True, **attributes):
    path.mkdir(exist_ok=True)
    angles = scanner.view_angles_deg() if angles is None else angles
    names = np.random.default_rng(0).permutation(len(counts))
    for index, (view, angle) in enumerate(zip(counts, angles, strict=True)):
        header = {
            "InstanceNumber": index + 1 if numbered else None,
            "PositionerPrimaryAngle": f"{angle:.6f}",
            "DistanceSourceToDetector": scanner.source_to_detector_mm,
            "DistanceSourceToPatient": scanner.source_to_detector_mm,
            "ImagerPixelSpacing": list(scanner.pixel_mm),
            "BodyPartThickness": THICKNESS_MM,
        }
        dicom(view, **header | attributes).save_as(path / f"IM{names[index]}", enforce_file_format=True)
    (path / f"{PATIENT}.txt").write_text("notes")
    return path


def matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tiff_folder(path, counts=COUNTS):
    path.mkdir()
    for index, view in enumerate(counts):
        tifffile.imwrite(path / f"view{index + 5}.TIF", view)
    tifffile.imwrite(path / "preview.tif", counts[0, ::2, ::2])
    (path / "Thumbs.db").write_bytes(b"\xd0\xcf")
    (path / "._view5.TIF").write_bytes(b"\0\5")


def _hdf5(path, counts):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/data", data=counts.astype(">i4"), compression="gzip")


def _to_file(save):
    def write(path, counts):
        with path.open("wb") as file:
            save(file, counts)

    return write


def _lzw(path, counts):
    from PIL import Image

    first, *rest = (Image.fromarray(view) for view in counts)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def _pages(path, counts):
    with tifffile.TiffWriter(path) as file:
        for view in counts:
            file.write(view)


def _itk(path, counts):
    sitk.WriteImage(sitk.GetImageFromArray(counts), str(path), useCompression=path.suffix != ".mhd")


SAVERS = {
    "v5.mat": lambda path, counts: savemat(path, {"p": counts.T, "notes": "text", "small": np.eye(3)}),
    "struct.MAT": _to_file(lambda file, counts: savemat(file, {"s": {"p": counts.T * 1.0}}, do_compression=True)),
    "v73.mat": lambda path, counts: matlab_73(path, p=counts.T),
    "plain.npy": np.save,
    "no_extension": _to_file(lambda file, counts: np.save(file, np.asfortranarray(counts.astype(">f8")))),
    "bundle.npz": lambda path, counts: np.savez_compressed(path, data=counts.transpose(1, 0, 2)),
    "data.h5": _hdf5,
    "stack.TIFF": lambda path, counts: tifffile.imwrite(path, counts, byteorder=">", photometric="minisblack"),
    "lzw.tif": _lzw,
    "pages.tif": _pages,
    "tiffs": tiff_folder,
    "packed.mha": _itk,
    "pair.mhd": _itk,
    "stack.nii.gz": _itk,
    "stack.nrrd": _itk,
}
