"""The record of the exam that a volume shows, and the JSON file that keeps it beside a volume file.

The record holds no identifier and no path. It holds a hash of its volume file, and is believed for that file alone.
"""

import hashlib
import json
import logging
from dataclasses import asdict, dataclass
from pathlib import Path

from dbt_lightning._files import latest, write_json
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import GLAND_ERROR
from dbt_lightning.geometry import Geometry
from dbt_lightning.io.formats.contents import parsing
from dbt_lightning.io.formats.metaimage import sidecar
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Scan
from dbt_lightning.xray import XRay

log = logging.getLogger(__name__)

FORMAT, VERSION = "dbt-lightning exam", 1


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """How a volume was acquired and reconstructed. The fields that a `Scan` has too mean what they do there."""

    method: str
    is_attenuation: bool
    """False if the method has no absolute scale, as FBP has none on a limited arc."""
    xray: XRay | None
    corrected: bool
    air_kerma_mgy: float | None
    thickness_mm: float | None
    gland_uncertainty_percent: float | None
    """The standard deviation that the estimate of the exposure leaves in the glandularity, if one was made."""
    positioning: Positioning | None
    geometry: Geometry
    """The views as they were aligned, with the volume's grid."""

    @classmethod
    def of(cls, scan: Scan, method: str, is_attenuation: bool) -> "Provenance":
        """For the reconstruction of one scan, as it was after its corrections."""
        return cls(
            method=method,
            is_attenuation=bool(is_attenuation),
            xray=scan.xray,
            corrected=scan.corrected,
            air_kerma_mgy=None if scan.air_kerma_mgy is None else float(scan.air_kerma_mgy),
            thickness_mm=None if scan.thickness_mm is None else float(scan.thickness_mm),
            gland_uncertainty_percent={each.name: each.uncertainty for each in scan.exposure}.get(GLAND_ERROR),
            positioning=scan.positioning,
            geometry=scan.geometry,
        )

    @property
    def tube(self) -> XRay | None:
        """The real tube with all its settings, or None if the beam was ideal or is unknown."""
        if self.xray is None or self.xray.is_ideal:
            return None
        return self.xray.completed(self.thickness_mm, self.geometry.is_ct)


def unblinded_folder(readers: Path) -> Path:
    """Where a blinded study keeps all that its readers must not see: beside their folder."""
    return readers.with_name(f"{readers.name}_unblinded")


def home_of(volume: Path) -> Path:
    """The name beside which a volume's records lie: its own or, if it is blinded, its name in the unblinded folder."""
    whole = volume.resolve()
    twins = (unblinded_folder(folder) / whole.relative_to(folder) for folder in whole.parents if folder.name)
    return next(filter(has_provenance, (volume, *twins)), volume)


def provenance_path(volume: Path) -> Path:
    """It keeps the volume's whole name, so that the same volume in two formats has two records."""
    return volume.with_name(f"{volume.name}.json")


def write_provenance(volume: Path, provenance: Provenance, home: Path | None = None) -> None:
    """Write the record of a volume file that is written already, if only within the enclosing `together` block.

    It lies beside `home`, or else beside the volume.
    """
    values = vars(provenance) | {
        "xray": provenance.xray and provenance.xray.to_dict(),
        "positioning": provenance.positioning and asdict(provenance.positioning),
        "geometry": provenance.geometry.to_dict(),
    }
    head = {"format": FORMAT, "format_version": VERSION, "volume_sha256": _sha256(volume)}
    write_json(provenance_path(home or volume), head | json.loads(json.dumps(values, default=float)))


def has_provenance(volume: Path) -> bool:
    """Whether a record of ours lies under this volume's name. Other programs write JSON files of that name too."""
    path = provenance_path(volume)
    return path.is_file() and FORMAT.encode() in path.read_bytes()


def read_provenance(volume: Path) -> Provenance | None:
    """The record beside a volume file, or None if there is none or it describes another volume."""
    if not volume.is_file() or not has_provenance(home := home_of(volume)):
        return None
    path = provenance_path(home)
    with parsing(path, "the record of an exam"):
        values = json.loads(path.read_bytes())
        if (version := values.pop("format_version")) > VERSION:
            raise InputError(
                f"{path} is a record of version {version}, and this dbt-lightning reads up to version {VERSION}. "
                "Upgrade dbt-lightning."
            )
        if values.pop("volume_sha256") != _sha256(volume):
            log.info(f"{path} describes an earlier volume of that name, and is ignored.")
            return None
        del values["format"]
        xray, positioning, geometry = (values.pop(name) for name in ("xray", "positioning", "geometry"))
        return Provenance(
            **values,
            xray=xray and XRay(**xray),
            positioning=positioning and Positioning(**positioning),
            geometry=Geometry.from_vectors(**geometry),
        )


def _sha256(volume: Path) -> str:
    """Of the file that holds the voxels."""
    data = latest(sidecar(volume) if volume.suffix.lower() == ".mhd" else volume)
    if not data.is_file():
        return ""
    with data.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
