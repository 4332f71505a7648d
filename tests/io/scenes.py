"""Writers of CT and tomosynthesis files, from each format's own description and with none of the package's code.

Each draws its format's geometry fields at random, and casts the shadows of a scene with no symmetry through them.
Vectors are (x, y, z) in the format's own right-handed axes. A writer's `changes` set further fields.
"""

from typing import NamedTuple

import h5py
import numpy as np
import pydicom
import SimpleITK as sitk
import tifffile

AIR = 12000
TURN = np.arange(0, 360, 10.0)
BALLS = [((9, 4, -3), 7, 0.06), ((-10, -5, 2), 6, 0.04), ((1, -3, 11), 5, 0.08), ((-2, 7, -9), 4, 0.05)]
"""A centre, a radius and an attenuation each. No turn maps them onto their mirror image."""
BREAST = [((10, 0, 40), (52, 66, 20), 0.05), ((28, 22, 47), 6, 0.06), ((-12, 38, 33), 5, 0.08), ((2, 14, 30), 4, 0.1)]


class Written(NamedTuple):
    scan: object
    keys: dict
    """For `read_scan`."""
    bodies: list
    """As the manual says that they lie in the package's axes, from the axis of a CT scan."""


def shadows(starts, directions, bodies):
    directions, total = directions / np.linalg.norm(directions, axis=-1, keepdims=True), 0
    for center, radii, per_mm in bodies:
        p, d = (starts - center) / radii, directions / radii
        a, b, c = (d * d).sum(-1), (p * d).sum(-1), (p * p).sum(-1) - 1
        total = total + 2 * per_mm * np.sqrt(np.clip(b * b - a * c, 0, None)) / a
    return total


def view(source, first_pixel, down, across, shape, bodies=BALLS, *, parallel=False):
    rows, cols = np.mgrid[: shape[0], : shape[1]][..., None]
    pixels = first_pixel + rows * np.asarray(down) + cols * np.asarray(across)
    return shadows(pixels, np.asarray(source) if parallel else pixels - source, bodies)


def counts(line_integrals):
    return np.rint(AIR * np.exp(-np.asarray(line_integrals))).astype("u2")


def about(axis, degrees):
    """The right-handed turn about x, y or z."""
    first, second = ("xyz".index(axis) + 1) % 3, ("xyz".index(axis) + 2) % 3
    matrix, cos, sin = np.eye(3), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    matrix[[first, first, second, second], [first, second, first, second]] = cos, -sin, sin, cos
    return matrix


def turned(bodies, matrix):
    assert np.linalg.det(matrix) > 0
    return [(matrix @ center, *rest) for center, *rest in bodies]


def sometimes(rng, most, size=None):
    return np.round(rng.uniform(-most, most, size) * (rng.random() < 0.6), 2)


def item(**attributes):
    made = pydicom.Dataset()
    made.update(attributes)
    return made


def save_dicom(path, pixels, sop_class, **attributes):
    image = item(SOPClassUID=sop_class, SeriesInstanceUID="1.2.3", PixelIntensityRelationship="LIN")
    image.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 14)
    image.update(attributes)
    image.save_as(path, enforce_file_format=True)


def at(changes, index):
    """A change may be a function of the view's index."""
    return {key: value(index) if callable(value) else value for key, value in changes.items()}


def rt_image(folder, rng, **changes):
    """PS3.3 C.8.8.2, in IEC 61217's axes, which are the package's."""
    shape, spacing = (30, 36), np.round(rng.uniform(2.4, 3, 2), 2)
    along_row, along_column = [((1, 0, 0), (0, -1, 0)), ((-1, 0, 0), (0, -1, 0)), ((0, 1, 0), (1, 0, 0))][
        rng.choice(3, p=(0.6, 0.2, 0.2))
    ]
    down, across = spacing[0] * np.array(along_column), spacing[1] * np.array(along_row)
    corner = np.round(np.r_[sometimes(rng, 8, 2), 0] - 14.5 * down - 17.5 * across, 3)
    shift, roll, sag = sometimes(rng, 12, 2), sometimes(rng, 20), sometimes(rng, 2)
    for index, gantry in enumerate((TURN * rng.choice((-1, 1)) + rng.integers(360)) % 360):
        room, receptor = about("y", gantry), about("z", roll)
        origin = np.round([shift[0] + sag * np.sin(np.radians(gantry)), shift[1], -500], 3)
        placed = room @ (origin + receptor @ corner), room @ receptor @ down, room @ receptor @ across
        fields = {
            "InstanceNumber": index + 1, "GantryAngle": gantry, "RadiationMachineSAD": 1000, "RTImageSID": 1500,
            "ImagePlanePixelSpacing": list(spacing), "RTImagePosition": list(corner[:2]), "RTImagePlane": "NORMAL",
            "RTImageOrientation": [*along_row, *along_column], "XRayImageReceptorTranslation": list(origin),
            "XRayImageReceptorAngle": roll % 360, "PatientSupportAngle": 20, "TableTopLateralPosition": 31,
        }  # fmt: skip
        pixels = counts(view(room @ (0, 0, 1000), *placed, shape))
        save_dicom(folder / f"{index}.dcm", pixels, pydicom.uid.RTImageStorage, **fields | at(changes, index))
    return Written(folder, {"blank": AIR, "dark": 0}, BALLS)


def stored_field(rng, images):
    """Turned and flipped as PS3.3 C.8.11.4.1.1 says. It returns the images, and the two fields that say so."""
    quarters, is_flipped = rng.integers(4), rng.random() < 0.5
    hung = [np.rot90(each, -quarters, (-2, -1))[..., :: -1 if is_flipped else 1] for each in images]
    return hung, {"FieldOfViewRotation": 90 * int(quarters), "FieldOfViewHorizontalFlip": "YES" if is_flipped else "NO"}


def orientation(places):
    """Patient Orientation, from the (left, posterior, head) of each stored pixel."""
    steps = places[:, 0, 1] - places[:, 0, 0], places[:, 1, 0] - places[:, 0, 0]
    pairs = "LR", "PA", "HF"
    return ["".join(pairs[i][int(s[i] < 0)] for i in np.argsort(-abs(s)) if abs(s[i]) > 0.2) for s in steps]


def c_arm(folder, rng, **changes):
    """PS3.3 C.8.7.5 and C.8.19, in the patient's (left, posterior, head). Its pixels are two elements wide."""
    shape, origin, start = (30, 36), rng.integers(0, 20, 2), int(rng.integers(-120, -60))
    has_isocentre = rng.random() < 0.5
    isocentre = np.array([39.5, 45.5]) + has_isocentre * sometimes(rng, 5, 2)
    primary, secondary = 6.0 * np.arange(36), sometimes(rng, 0.5) + sometimes(rng, 0.4) * np.sin(np.arange(36))
    views = []
    for longitude, latitude in zip(start + primary, secondary, strict=True):
        arm = about("z", longitude) @ about("x", -latitude)
        down, across = arm @ (0, 0, -3), arm @ (3, 0, 0)
        first = arm @ (0, -400, 0) + (origin + 0.5 - isocentre) / 2 @ (down, across)
        views.append(view(arm @ (0, 800, 0), first, down, across, shape))
    rows, cols = np.mgrid[:30, :36]
    places = np.tensordot(about("z", start), [cols, 0 * cols, -rows], 1)
    (pixels, places), fields = stored_field(rng, (counts(views), places))
    fields |= {
        "Modality": "XA", "DistanceSourceToDetector": 1200, "DistanceSourceToPatient": 800, "DetectorBinning": [2, 2],
        "ImagerPixelSpacing": [3, 3], "PositionerPrimaryAngle": start, "PositionerSecondaryAngle": 0,
        "PositionerPrimaryAngleIncrement": 6 if rng.random() < 0.5 else list(primary),
        "PositionerSecondaryAngleIncrement": list(secondary.round(3)), "PatientOrientation": orientation(places),
        "FieldOfViewOrigin": origin.tolist(), "PhysicalDetectorSize": [120, 138],
    }  # fmt: skip
    fields |= {"PositionOfIsocenterProjection": isocentre.tolist()} if has_isocentre else {}
    save_dicom(folder / "spin.dcm", pixels, pydicom.uid.XRayAngiographicImageStorage, **fields | changes)
    return Written(folder / "spin.dcm", {"blank": AIR, "dark": 0}, turned(BALLS, about("x", 90)))


def breast(folder, rng, **changes):
    """PS3.3 C.8.31.6, whose axes are the package's under an upright gantry, or mammograms that give only the field's
    place on the detector. The detector has 84 x 160 elements of 1.5 mm, with its rows advancing from the chest wall."""
    has_isocentre = bool(changes) or rng.random() < 0.5
    origin, angles = np.array([2 * rng.integers(2), rng.choice((0, 16, 36, 44))]), np.linspace(-16, 16, 9)
    place, tilt = has_isocentre * np.r_[sometimes(rng, 6), 0], has_isocentre * rng.choice((0, 0.25))
    gantry, corner = rng.choice((0.0, 45, -45)) * has_isocentre, np.array([-119.25, 0.75, 0])
    first = np.r_[place, -50] + corner + 1.5 * np.r_[origin[::-1] + 0.5, 0]
    views, frames = [], []
    for angle in angles:
        detector, pivot = about("y", tilt * angle), np.array([0, 0, 50])
        steps = detector @ (0, 3, 0), detector @ (3, 0, 0)
        views.append(view(pivot + about("y", angle) @ (0, 0, 600), pivot + detector @ first, *steps, (40, 58), BREAST))
        frame = {"XRaySourceIsocenterPrimaryAngle": gantry + angle}
        for part, turn, home in (("BreastSupport", 0, (0, 0, -30)), ("Detector", tilt * angle, (*place, -50))):
            position = about("y", gantry + turn) @ home
            frame |= {f"{part}{axis}PositionToIsocenter": mm for axis, mm in zip("XYZ", position, strict=True)}
            frame[f"{part}IsocenterPrimaryAngle"] = gantry + turn
        frame |= {"DetectorActiveAreaTLHCPosition": list(corner), "DetectorActiveAreaOrientation": [1, 0, 0, 0, 1, 0]}
        frames.append(item(IsocenterReferenceSystemSequence=[item(**frame | at(changes, len(frames)))]))
    pixels, (rows, cols), inactive = counts(views), np.mgrid[:40, :58], rng.integers(0, 9, 2)
    if is_padded := rng.random() < 0.5:
        pixels[:, -3:], pixels[:, :, :2] = 16383, 16380
    places = np.tensordot(np.diag([-1, -1, 1]) @ about("y", gantry), [cols, rows, 0 * cols], 1)
    (pixels, places), fields = stored_field(rng, (pixels, places))
    fields |= {
        "Modality": "MG", "ImageLaterality": "L", "DistanceSourceToDetector": 650, "DistanceSourceToIsocenter": 600,
        "BodyPartThickness": 40, "ImagerPixelSpacing": [3, 3], "DetectorElementSpacing": [1.5, 1.5],
        "FieldOfViewOrigin": (origin + inactive).tolist(), "DetectorActiveOrigin": inactive.tolist(),
        "DetectorActiveDimensions": [126, 240],
    }  # fmt: skip
    fields |= {} if has_isocentre and rng.random() < 0.5 else {"PatientOrientation": orientation(places)}
    fields |= {"PixelPaddingValue": 16383, "PixelPaddingRangeLimit": 16380} if is_padded else {}
    if has_isocentre:
        sop_class = pydicom.uid.BreastProjectionXRayImageStorageForProcessing
        save_dicom(folder / "all.dcm", pixels, sop_class, PerFrameFunctionalGroupsSequence=frames, **fields)
    else:
        for index, angle in enumerate(angles):
            own = {"InstanceNumber": index + 1, "PositionerPrimaryAngle": angle}
            sop_class = pydicom.uid.DigitalMammographyXRayImageStorageForProcessing
            save_dicom(folder / f"{index}.dcm", pixels[index], sop_class, **fields | own)
    return Written(folder, {"dark": 0, "thickness_mm": 40, "geometry": {"gap_mm": 20}}, BREAST)


def nxtomo(folder, rng, **changes):
    """NeXus has z along the beam and y upward. A change is a field's (values, attributes)."""
    shape, is_parallel, way = (24, 48), rng.random() < 0.5, rng.choice((-1, 1))
    axis, flips = 23.5 + float(sometimes(rng, 17)), rng.random(2) < 0.4
    pixel, views = np.array([1.5, 1.0]) * (1 if is_parallel else 1.5), []
    for angle in TURN:
        sample = about("y", way * angle).T
        first, source = (-axis * pixel[1], 11.5 * pixel[0], 150), (0, 0, 1 if is_parallel else -300)
        vectors = np.array([source, first, (0, -pixel[0], 0), (pixel[1], 0, 0)]) @ sample.T
        views.append(view(*vectors, shape, parallel=is_parallel))
    frames = counts([0 * views[0], *views])[:, :: -1 if flips[0] else 1, :: -1 if flips[1] else 1]
    axis = 47 - axis if flips[1] and rng.random() < 0.5 else axis
    axis_name = rng.choice(("x_rotation_axis_pixel_position", "estimated_cor_from_motor"))
    fields = {
        "instrument/stage/motor": (np.r_[0, TURN], {"units": "degree", "vector": [0, way, 0]}),
        "instrument/monochromator/theta": (np.full(37, 3.0), {"units": "degree"}),
        "instrument/detector/data": (frames, {}),
        "instrument/detector/image_key": ([1] + [0] * 36, {}),
        f"instrument/detector/{axis_name}": (axis - 23.5 * rng.integers(2), {}),
        "instrument/detector/y_pixel_size": (pixel[0] * 1e3, {"units": "um"}),
        "instrument/detector/x_pixel_size": (pixel[1], {"units": "mm"}),
        "instrument/detector/distance": (0.15, {"units": "m"}),
        "sample/x_translation": (np.r_[90, 0 * TURN + 4], {"units": "mm"}),
    }
    fields |= {} if is_parallel else {"instrument/source/distance": (-30, {"units": "cm"})}
    if rng.random() < 0.5:
        fields |= {f"instrument/detector/{name}_flipped": (flip, {}) for name, flip in zip("yx", flips, strict=True)}
    else:
        half_turn = {"units": "deg", "vector": [0, 0, 1] if flips.all() else [int(flips[0]), int(flips[1]), 0]}
        fields["instrument/detector/transformations/flip"] = 180 * flips.any(), half_turn
    with h5py.File(folder / "scan.nx", "w") as file:
        for name, (values, attributes) in (fields | changes).items():
            file.create_dataset(f"entry/{name}", data=values).attrs.update(attributes)
        motor = "/entry/instrument/stage/motor"
        file["entry/sample/rotation_angle"] = h5py.SoftLink(motor) if rng.random() < 0.5 else file[motor]
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
    return Written(folder / "scan.nx", {}, turned(BALLS, about("x", 180)))


def nikon(folder, rng, **changes):
    """As the Core Imaging Library reads it: the beam runs along Y, Z is up, and the first pixel is the top right."""
    offset, roll, tilt, start = sometimes(rng, 6), sometimes(rng, 3), sometimes(rng, 20), int(rng.integers(90))
    for index, angle in enumerate(TURN, 1):
        sample = about("x", -tilt) @ about("y", roll) @ about("z", -start - angle)
        at_rest = np.array([(offset, -300, 0), (offset + 17.5 * 2.5, 150, 14.5 * 2), (0, 0, -2), (-2.5, 0, 0)])
        tifffile.imwrite(folder / f"part_{index:04}.tif", counts(view(*at_rest @ sample, (30, 36))))
    fields = {
        "Name": "part", "SrcToObject": 300, "SrcToDetector": 450, "DetectorPixelsX": 36, "DetectorPixelsY": 30,
        "DetectorPixelSizeX": 2.5, "DetectorPixelSizeY": 2, "WhiteLevel": AIR, "Projections": 36, "AngularStep": 10,
        "InitialAngle": start, "ObjectTilt": tilt, "DetectorOffsetX": 0, "Units": "mm",
    }  # fmt: skip
    if rng.random() < 0.5:
        fields |= {"ObjectOffsetX": offset, "ObjectRoll": roll}
    else:
        lean = 30 * np.tan(np.radians(roll))
        fields |= {"CentreOfRotationTop": 1.5 * offset - lean, "CentreOfRotationBottom": 1.5 * offset + lean}
    (folder / "part.xtekct").write_text("[XTekCT]\n" + "".join(f"{k}={v}\n" for k, v in (fields | changes).items()))
    return Written(folder, {}, turned(BALLS, np.array([[-1, 0, 0], [0, 0, -1], [0, -1, 0]])))


def rtk(folder, rng, *, radius=0, drift=0):
    """RTK's nine parameters, in IEC 61217's axes, with the views in one of ITK's files or in a folder of them."""
    source, shift = np.r_[sometimes(rng, 5, 2), 300], np.r_[sometimes(rng, 12, 2), -150]
    in_plane, out_of_plane, spacing = sometimes(rng, 90), sometimes(rng, 10), rng.uniform(2, 3, 2).round(2)
    directions = [np.eye(2), np.diag([1.0, -1]), np.array([[0, 1.0], [1, 0]])][rng.integers(3)]
    across, down = (np.r_[step, 0] for step in spacing[:, None] * directions.T)
    corner, views, text = np.r_[sometimes(rng, 6, 2), 0] - 17.5 * across - 14.5 * down, [], ""
    for gantry in TURN:
        room = about("y", gantry) @ about("x", out_of_plane) @ about("z", in_plane)
        views.append(view(*np.array([source, shift + corner, down, across]) @ room.T, (30, 36)))
        camera = np.array([[-450, 0, source[0] - shift[0]], [0, -450, source[1] - shift[1]], [0, 0, 1]])
        matrix = " ".join(map(str, (camera @ np.c_[room.T, -source]).ravel()))
        text += f"<Projection><GantryAngle>{gantry}</GantryAngle><Matrix>{matrix}</Matrix></Projection>\n"
    text = f"<RadiusCylindricalDetector>{radius}</RadiusCylindricalDetector>{text}"
    (folder / "g.xml").write_text(f'<RTKThreeDCircularGeometry version="3">{text}</RTKThreeDCircularGeometry>')
    (folder / "views").mkdir()
    ending, views = rng.choice(("mha", "mhd", "nrrd", "nii")), np.array(views, "f4")
    for index, part in enumerate([views[:, None], views, [views]][rng.integers(2 if drift else 3)]):
        image, whole = sitk.GetImageFromArray(part), np.block([[directions, np.zeros((2, 1))], [0, 0, 1]])
        image.SetSpacing([*spacing, 1][: part.ndim])
        image.SetOrigin((corner + index * drift)[: part.ndim])
        image.SetDirection(whole[: part.ndim, : part.ndim].ravel())
        sitk.WriteImage(image, folder / "views" / f"view{index}.{ending}")
    return Written(folder / "views", {"geometry": folder / "g.xml", "quantity": "line_integrals"}, BALLS)


def astra(folder, rng):
    """ASTRA's cone_vec or parallel3d_vec, which turn about z."""
    is_parallel, mount = rng.random() < 0.3, about("y", sometimes(rng, 180)) @ about("x", sometimes(rng, 5))
    center = np.array([sometimes(rng, 14), 150, sometimes(rng, 8)])
    across, down = (1.7 if is_parallel else 2.5) * mount[:, ::2].T * rng.choice((-1, 1), (2, 1))
    at_rest = np.array([(0, 1, 0) if is_parallel else (0, -300, sometimes(rng, 9)), center, across, down])
    rows = np.array([at_rest @ about("z", angle).T for angle in TURN])
    views = [view(s, c - 14.5 * v - 19.5 * u, v, u, (30, 40), parallel=is_parallel) for s, c, u, v in rows]
    np.save(folder / "views.npy", np.swapaxes(views, 0, 1))
    path = folder / f"vectors.{rng.choice(('npy', 'txt', 'csv', 'geom'))}"
    if path.suffix == ".npy":
        np.save(path, rows.reshape(-1, 12))
    else:
        np.savetxt(path, rows.reshape(-1, 12), delimiter="," if path.suffix == ".csv" else " ", header="ASTRA")
    geometry = {"name": path} | ({"beam": "parallel"} if is_parallel else {})
    keys = {"geometry": geometry, "quantity": "line_integrals"}
    return Written(folder / "views.npy", keys, turned(BALLS, about("x", -90)))
