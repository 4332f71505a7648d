"""Our own scan file: HDF5 with the projections and all that is known about them. docs/reference/formats.md has the
layout."""

import json
from dataclasses import is_dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dbt_lightning._files import atomic_write
from dbt_lightning._warnings import warn
from dbt_lightning.correction.counts.conversion import require_finite
from dbt_lightning.errors import InputError
from dbt_lightning.exposure import Figure, Paddle
from dbt_lightning.geometry import Geometry
from dbt_lightning.io.formats.checked_file import CheckedFile
from dbt_lightning.io.formats.contents import Contents, check_claim, parsing
from dbt_lightning.positioning import Positioning
from dbt_lightning.scan import Detector, Lesion, Scan
from dbt_lightning.xray import XRay

FORMAT = "dbt-lightning scan"
_ATTRIBUTES = ("format", "detector", "lesions", "xray", "corrected", "positioning", "warnings", "paddle", "exposure")
VERSION = 4


def write_scan(path: Path | str, scan: Scan) -> None:
    """Write one scan, not a batch. The file appears only when whole."""
    import h5py

    if scan.projections.ndim != 3:
        raise InputError(f"A scan file holds one scan, but the projections have shape {tuple(scan.projections.shape)}.")
    described = {
        "xray": scan.xray, "positioning": scan.positioning, "warnings": scan.warnings, "detector": scan.detector,
        "lesions": scan.lesions, "paddle": scan.paddle, "exposure": scan.exposure,
    }  # fmt: skip
    with atomic_write(Path(path)) as scratch, CheckedFile(scratch) as raw, h5py.File(raw, "w") as file:
        file.attrs["format"], file.attrs["format_version"], file.attrs["corrected"] = FORMAT, VERSION, scan.corrected
        for name, item in described.items():
            file.attrs[name] = json.dumps(item, default=lambda part: vars(part) if is_dataclass(part) else float(part))
        for name, value in scan.geometry.to_dict().items():
            file[f"geometry/{name}"] = value
        if scan.valid is not None:
            file.create_dataset("valid", data=scan.valid.cpu().numpy().view("u1"), compression="gzip", fletcher32=True)
        for name in ("projections", "label", "blank_counts", "thickness_mm", "air_kerma_mgy"):
            value = getattr(scan, name)
            if isinstance(value, Tensor) and value.numel() > 1:
                file.create_dataset(name, data=value.detach().float().cpu().numpy(), fletcher32=True)
            elif value is not None:
                file[name] = np.reshape(float(value), value.shape if name in ("projections", "label") else ())


def is_scan_file(contents: Contents) -> bool:
    return contents.kind == "HDF5" and "format_version" in contents.arrays and _texts(contents)["format"] == FORMAT


def _texts(contents: Contents) -> dict[str, str | None]:
    import h5py

    with parsing(contents.path, "HDF5"), h5py.File(contents.path, "r") as file:
        return {name: file.attrs.get(name) for name in _ATTRIBUTES}


def read_scan_file(contents: Contents) -> Scan:
    path, arrays = contents.path, contents.arrays
    version = contents.number("format_version") or 0
    if version > VERSION:
        raise InputError(
            f"{path} is a scan file of version {version:g}, and this dbt-lightning reads up to version {VERSION}. "
            "Upgrade dbt-lightning."
        )
    for stored in arrays.values():
        check_claim(path, stored.shape)

    def tensor(name: str) -> Tensor:
        values = np.ascontiguousarray(arrays[name].load(), np.float32)
        require_finite(values, f"/{name} in {path}")
        return torch.from_numpy(values)

    with parsing(path, "a scan file"):
        keys = {n.removeprefix("geometry/"): a.load().tolist() for n, a in arrays.items() if n.startswith("geometry/")}
        geometry = Geometry.from_vectors(**keys)
        if arrays["projections"].shape != geometry.projection_shape:
            raise InputError(
                f"The projections in {path} have shape {arrays['projections'].shape}, but its geometry has "
                f"(view, row, col) = {geometry.projection_shape}. Write the file again."
            )
        blank: Tensor | float | None = contents.number("blank_counts")
        if blank is None and "blank_counts" in arrays:
            blank = tensor("blank_counts")
            torch.broadcast_to(blank, geometry.projection_shape)
        texts = _texts(contents)
        detector = json.loads(texts["detector"] or "{}")
        mtf = detector.pop("mtf", None)
        # A file from before tubes were recorded has a label only if it was simulated, with the ideal beam.
        tube = json.loads(texts["xray"]) if texts["xray"] else {} if "label" in arrays and version < 2 else None
        positioning = json.loads(texts["positioning"] or "null")
        for warning in json.loads(texts["warnings"] or "[]"):
            warn(str(warning))
        return Scan(
            tensor("projections"),
            geometry,
            blank_counts=blank,
            thickness_mm=contents.number("thickness_mm"),
            label=tensor("label") if "label" in arrays else None,
            detector=Detector(**detector, mtf=mtf and tuple(map(tuple, mtf))),
            lesions=tuple(
                Lesion(**each | {"center_mm": tuple(each["center_mm"]), "radii_mm": tuple(each["radii_mm"])})
                for each in json.loads(texts["lesions"] or "[]")
            ),
            xray=None if tube is None else XRay(**tube),
            corrected=bool(texts["corrected"]),
            valid=torch.from_numpy(arrays["valid"].load() != 0) if "valid" in arrays else None,
            positioning=positioning and Positioning(**positioning),
            air_kerma_mgy=contents.number("air_kerma_mgy"),
            paddle=Paddle(**json.loads(texts["paddle"] or "{}")),
            exposure=tuple(Figure(**each) for each in json.loads(texts["exposure"] or "[]")),
        )
