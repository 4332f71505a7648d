"""A header that contradicts our assumptions is honoured, or its file is refused."""

import itertools

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile

import dbt_lightning as api
from dbt_lightning.errors import InputError
from dbt_lightning.geometry import Grid
from dbt_lightning.io import read_volume, write_volume
from dbt_lightning.io.formats.dicom_frames import Frame
from dbt_lightning.io.interpretation.angles import read_angles

GRID = Grid.from_corner((8, 14, 22), (5.0, 4.0, 4.5), (0, 0, -49.5))
ORIENTATIONS = [
    "".join(letters) for axes in itertools.permutations(["RL", "AP", "SI"]) for letters in itertools.product(*axes)
]


@pytest.fixture(scope="module")
def labels():
    """A breast that no turn or mirror maps onto itself."""
    z, y, x = np.ogrid[:8, :14, :22]
    inside = np.hypot(y / 12, (x - 10.5) / 10) + 0 * z < 1
    gland = np.random.default_rng(0).random(GRID.shape) < 0.1 * z
    return (inside * (1 + gland)).astype("u1")


@pytest.mark.parametrize("ending", ["nii.gz", "nrrd", "mha"])
def test_every_order_and_direction_of_the_axes_gives_the_same_volume(labels, ending, tmp_path):
    write_volume(tmp_path / "ours.mha", labels, GRID)
    for orientation in ORIENTATIONS:
        sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(tmp_path / "ours.mha"), orientation), tmp_path / f"v.{ending}")
        found = read_volume(tmp_path / f"v.{ending}")
        assert np.array_equal(found.values, labels) and found.grid.voxel_mm == GRID.voxel_mm, orientation


def test_density_and_dose_agree_for_a_turned_volume_in_other_units(labels, tmp_path):
    write_volume(tmp_path / "ours.nii", labels, GRID)
    turned = nibabel.load(tmp_path / "ours.nii").as_reoriented([[2, -1], [0, 1], [1, -1]])
    in_metres = nibabel.Nifti1Image(np.asarray(turned.dataobj), np.diag([1e-3] * 3 + [1]) @ turned.affine)
    in_metres.header.set_xyzt_units("meter")
    nibabel.save(in_metres, tmp_path / "turned.nii")
    ours, turned = (
        (
            api.density(path).glandularity_percent,
            api.dose(path, geometry="victre", photons=20_000).mean_glandular_dose_mgy,
        )
        for path in (tmp_path / "ours.nii", tmp_path / "turned.nii")
    )
    assert turned == pytest.approx(ours, rel=0.01)


def test_directions_that_nobody_set_are_not_taken_for_a_flip(labels, tmp_path):
    image = sitk.GetImageFromArray(labels)
    image.SetSpacing(GRID.voxel_mm[::-1])
    sitk.WriteImage(image, tmp_path / "v.nii")
    assert np.array_equal(read_volume(tmp_path / "v.nii").values, labels)


@pytest.mark.parametrize(("unit", "mm"), [("um", 1e-3), ("cm", 10), ("m", 1e3)])
def test_units_of_length_are_converted(labels, unit, mm, tmp_path):
    dz, dy, dx = np.divide(GRID.voxel_mm, mm).tolist()
    nrrd = f'NRRD0004\ntype: uchar\ndimension: 3\nspace: RAS\nsizes: 22 14 8\nspace units: "{unit}" "{unit}" "{unit}"\n'
    nrrd += f"space directions: ({dx},0,0) (0,{dy},0) (0,0,{dz})\nencoding: raw\n\n"
    meta = f"NDims = 3\nDistanceUnits = {unit}\nElementSpacing = {dx} {dy} {dz}\nDimSize = 22 14 8\n"
    meta += "ElementType = MET_UCHAR\nElementDataFile = LOCAL\n"
    for name, header in (("v.nrrd", nrrd), ("v.mha", meta)):
        (tmp_path / name).write_bytes(header.encode() + labels.tobytes())
    notes = {"axes": "ZYX", "unit": unit, "spacing": dz}
    tifffile.imwrite(tmp_path / "v.tif", labels, imagej=True, resolution=(1 / dx, 1 / dy), metadata=notes)
    for name in ("v.nrrd", "v.mha", "v.tif"):
        assert read_volume(tmp_path / name).grid.voxel_mm == pytest.approx(GRID.voxel_mm, rel=1e-5), name


@pytest.mark.parametrize("names", [("Fibroglandular tissue", "Fat"), ("Segment_1", "Segment_2")])
def test_slicers_names_say_what_the_labels_are(labels, names, tmp_path):
    image = sitk.GetImageFromArray(np.array([0, 2, 1], "u1")[labels])
    for index, name in enumerate(names):
        image.SetMetaData(f"Segment{index}_Name", name)
        image.SetMetaData(f"Segment{index}_LabelValue", str(index + 1))
    sitk.WriteImage(image, tmp_path / "v.seg.nrrd")
    if names[0] == "Segment_1":
        with pytest.raises(InputError, match="labels="):
            read_volume(tmp_path / "v.seg.nrrd")
    else:
        assert np.array_equal(read_volume(tmp_path / "v.seg.nrrd").values, labels)


def image_of(pixels, sop_class=pydicom.uid.XRayAngiographicImageStorage, **attributes):
    image = pydicom.Dataset()
    image.file_meta, image.SOPClassUID = pydicom.dataset.FileMetaDataset(), sop_class
    image.set_pixel_data(pixels, "MONOCHROME2", 12)
    image.update(attributes)
    return image


@pytest.mark.parametrize("relationship", ["LIN", "LOG"])
def test_a_modality_lut_gives_the_intensity(relationship, tmp_path):
    geometry = api.scanner("hologic_dimensions", binning=32, detector_turn=0)
    scan = api.simulate(geometry, photons=None)
    table = pydicom.Dataset()
    table.add_new("LUTDescriptor", "US", [4096, 0, 16])
    table.add_new("LUTData", "OW", np.rint(60000 * np.linspace(0, 1, 4096) ** 2).astype("<u2").tobytes())
    stored = np.rint(4000 * np.exp(-scan.projections.numpy() / 2)).astype("u2")
    keys = {"ModalityLUTSequence": [table], "PixelIntensityRelationship": relationship}
    image_of(stored, **keys).save_as(tmp_path / "v.dcm", enforce_file_format=True)
    found = api.read_scan(tmp_path / "v.dcm", geometry, dark=0).projections
    assert found.max().item() == pytest.approx(scan.projections.max().item(), rel=0.01)


@pytest.mark.parametrize("preamble", [True, False])
def test_float_dicom_is_read_with_its_unit_and_its_orientation(labels, preamble, tmp_path):
    def item(**attributes):
        made = pydicom.Dataset()
        made.update(attributes)
        return [made]

    wanted = 0.05 * labels.astype("f4")
    hung = 10 * wanted.transpose(0, 2, 1)[:, ::-1]  # the chest wall is at the left, and the values are in 1/cm
    image = image_of(np.zeros(hung.shape, "u2"), pydicom.uid.ParametricMapStorage, InstanceCreationDate="20200101")
    del image.PixelData, image.BitsStored, image.HighBit, image.PixelRepresentation
    image.update({"BitsAllocated": 32, "FloatPixelData": hung.tobytes(), "PixelSpacing": [4.5, 4]})
    image.ImageOrientationPatient = [0, -1, 0, 1, 0, 0]
    mapping = item(RealWorldValueSlope=1.0, MeasurementUnitsCodeSequence=item(CodeValue="/cm"))
    image.SharedFunctionalGroupsSequence = item(RealWorldValueMappingSequence=mapping)
    places = (item(ImagePositionPatient=[0, 0, 5 * z]) for z in range(8))
    image.PerFrameFunctionalGroupsSequence = [item(PlanePositionSequence=place)[0] for place in places]
    if not preamble:
        image.file_meta = pydicom.dataset.FileMetaDataset()
    image.save_as(tmp_path / "v", enforce_file_format=preamble, implicit_vr=not preamble)
    found = read_volume(tmp_path / "v")
    np.testing.assert_allclose(found.values, wanted, rtol=1e-6)
    assert found.grid.voxel_mm == GRID.voxel_mm


def test_a_variant_that_is_not_read_is_not_called_damaged(labels, tmp_path):
    for name, kind in (
        ("v.nii", nibabel.Nifti2Image),
        ("v.nii.gz", nibabel.Nifti2Image),
        ("v.hdr", nibabel.Nifti1Pair),
    ):
        nibabel.save(kind(labels, np.eye(4)), tmp_path / name)
        with pytest.raises(InputError, match="a variant that is not read"):
            read_volume(tmp_path / name)


def test_the_pixels_size_follows_the_detectors_binning():
    def pixel_mm(**attributes):
        return Frame(None, image_of(np.ones((2, 2), "u2"), **attributes), 0).pixel_mm(0.07)

    assert pixel_mm(DetectorBinning=[2, 2]) == (0.14, 0.14)
    assert pixel_mm(DetectorBinning=[1, 2], DetectorElementSpacing=[0.1, 0.1]) == (0.1, 0.2)
    assert pixel_mm(DetectorBinning=[2, 2], ImagerPixelSpacing=[0.3, 0.3]) == (0.3, 0.3)


def test_a_huge_list_of_angles_is_refused_by_its_size(tmp_path):
    (tmp_path / "angles.txt").write_text("1.5\n" * 200_000)
    with pytest.raises(InputError, match=r"limit is 0\.5 MB"):
        read_angles(tmp_path / "angles.txt")
