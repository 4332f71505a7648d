"""Small raw exams as DICOM, of a breast that no part of the package draws."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import ndimage

import dbt_lightning as api
from dbt_lightning.geometry import Grid
from dbt_lightning.simulation.phantom import VoxelPhantom
from tests.io.samples import dicom

FAT, GLAND, SKIN, SLAB_PER_MM = 0.0512, 0.0798, 0.0854, 0.068
SUPPORT_MM, LENGTH_MM, HALF_WIDTH_MM, VOXEL_MM, PIXEL_MM = 25, 76, 62, 0.75, 1.25
AIR, OFFSET = 11000, 50
_SPOT_MM = 30, 6, 27  # its centre's y and x, and its radius
_HEADER = {
    "Manufacturer": "HOLOGIC, Inc.", "PresentationIntentType": "FOR PROCESSING", "PixelIntensityRelationship": "LIN",
    "BitsStored": 14, "HighBit": 13, "ImagerPixelSpacing": [PIXEL_MM] * 2, "PatientOrientation": ["A", "R"],
    "DistanceSourceToDetector": 700, "DistanceSourceToPatient": 675, "KVP": 30,
    "AnodeTargetMaterial": "TUNGSTEN", "FilterMaterial": "ALUMINUM", "Grid": "NONE", "ImageLaterality": "L",
}  # fmt: skip


@dataclass(frozen=True)
class Exam:
    thickness_mm: float = 48
    """At its highest point."""
    gland: float = 0.2
    fall_mm: float = 0
    spot_mm: float = 0
    scatter: float = 1
    is_slab: bool = False
    scanner: str = "hologic_dimensions"

    def top_mm(self, y, x):
        under_spot = np.hypot(y - _SPOT_MM[0], x - _SPOT_MM[1]) - _SPOT_MM[2]
        return self.thickness_mm - self.fall_mm * y / LENGTH_MM - self.spot_mm * (0.5 - under_spot / 5).clip(0, 1)

    def attenuation(self):
        return _attenuation(self)

    def truth(self):
        """The glandularity in percent, and the volume in cm³."""
        values = self.attenuation()
        gland, fat = 1.04 * (values == np.float32(GLAND)).sum(), 0.93 * (values == np.float32(FAT)).sum()
        return 100 * gland / (gland + fat), np.count_nonzero(values) * VOXEL_MM**3 / 1000

    def scan(self):
        """Without noise."""
        return _scan(self)

    def save(self, folder, air=AIR, offset=OFFSET, ceiling=16383, marker=None, field=np.s_[:, :], **tags):
        scan, tags = self.scan(), {"BodyPartThickness": round(self.thickness_mm - self.spot_mm)} | tags
        means = np.reshape(air, (-1, 1, 1)) * np.exp(-scan.projections.numpy()[:, *field])
        counts = np.rint(np.random.default_rng(5).poisson(25 * means) / 25 + offset)
        counts[counts > ceiling] = marker or ceiling
        folder.mkdir()
        for index, (view, angle) in enumerate(zip(counts, scan.geometry.angles_deg, strict=True)):
            own = _HEADER | {"InstanceNumber": index + 1, "PositionerPrimaryAngle": round(angle, 3)} | tags
            image = dicom(view.T.astype(np.uint16), **{key: value for key, value in own.items() if value is not None})
            image.save_as(folder / f"{index}.dcm", enforce_file_format=True)
        return folder

    def errors(self, scan):
        """Over the middle of a corrected scan: the error of its top in mm, and of its share of gland in points."""
        middle, true = scan.geometry.views // 2, self.scan()
        rows, cols = slice(4, 38), slice(32, 96)
        shrink = PIXEL_MM * (1 - (SUPPORT_MM + self.thickness_mm / 2) / 700)
        y, x = (np.r_[rows][:, None] + 0.5) * shrink, (np.r_[cols] - 63.5) * shrink
        tops = (scan.thickness_mm - scan.paddle.drop_mm(y, x)).mean(), self.top_mm(y, x).mean()
        views = scan.projections, api.Projector(true.geometry)(true.label)
        found, wanted = (float(each[middle, rows, cols].mean()) / top for each, top in zip(views, tops, strict=True))
        return tops[0] - tops[1], 100 * (found - wanted) / (GLAND - FAT)


def _attenuation(exam):
    shape = np.round(np.array([exam.thickness_mm, LENGTH_MM, 2 * HALF_WIDTH_MM]) / VOXEL_MM).astype(int)
    if exam.is_slab:
        return np.full(shape, SLAB_PER_MM, np.float32)
    z, y, x = (VOXEL_MM * (at + 0.5) for at in np.ogrid[: shape[0], : shape[1], : shape[2]])
    x = x - HALF_WIDTH_MM
    height = 2 * z / exam.top_mm(y, x) - 1
    from_side = (1 - np.hypot(y / LENGTH_MM, x / HALF_WIDTH_MM)) * HALF_WIDTH_MM
    inside = (1 - from_side / (0.32 * exam.thickness_mm)).clip(0) ** 2 + height**2 < 1
    under_skin = ndimage.binary_erosion(np.pad(inside, ((0, 0), (2, 0), (0, 0)), "edge"), iterations=2)[:, 2:]
    score = ndimage.gaussian_filter(np.random.default_rng(2).standard_normal(shape), (2, 3.5, 2.5))
    score = score / score.std() - 2.5 * (height**2 + (x / 50) ** 2 + (y / 50 - 0.8) ** 2)
    is_gland = under_skin & (score > np.quantile(score[under_skin], 1 - exam.gland))
    return np.select([is_gland, under_skin, inside], [GLAND, FAT, SKIN]).astype(np.float32)


@cache
def _scan(exam):
    keys = {
        "name": exam.scanner,
        "detector_shape": [76, 128 if exam.thickness_mm < 60 else 180],
        "pixel_mm": [PIXEL_MM] * 2,
    }
    values, support = _attenuation(exam), api.scanner(**keys).grid.low_mm[0]
    corner = (support, 0, -values.shape[2] * VOXEL_MM / 2)
    phantom = VoxelPhantom(values, Grid.from_corner(values.shape, (VOXEL_MM,) * 3, corner))
    phantom.thickness_mm = exam.thickness_mm
    with torch.no_grad():
        return api.simulate(
            keys, phantom=phantom, xray={"name": "w_al", "kvp": 30, "scatter_scale": exam.scatter}, photons=None
        )
