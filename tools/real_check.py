"""Run patients' raw exams with no keys, and write one report that holds no identifier.

python tools/real_check.py           # downloads three public series of the collection EA1141, with `idc download`
python tools/real_check.py FOLDER    # takes each folder of files under FOLDER as a series, and uses no network

The volumes stay in --work. Only the report is meant to be sent.
"""

import argparse
import logging
import platform
import re
import shutil
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
import torch

import dbt_lightning as dbt
from dbt_lightning._files import write_text
from dbt_lightning._warnings import holding
from dbt_lightning.correction.field.coarse import quick_volume
from dbt_lightning.correction.field.splitting import split
from dbt_lightning.errors import InputError, describe, is_expected
from dbt_lightning.geometry import Grid

SERIES = {  # The Cancer Imaging Archive, doi 10.7937/2bas-hr33, CC BY 4.0
    "Hologic Selenia Dimensions": "1.3.6.1.4.1.14519.5.2.1.1620.1225.112247285738919625193511800183",
    "GE Senographe Pristina": "1.3.6.1.4.1.14519.5.2.1.1620.1225.137557735888440400712451845910",
    "GE Senographe Essential": "1.3.6.1.4.1.14519.5.2.1.1620.1225.233175499246918688897187767695",
}
# Only attributes whose keywords match are reported: those of the pixels, the geometry and the tube.
TECHNICAL = re.compile(
    r"Manufacturer(ModelName)?|ImageType|PresentationIntentType|Rows|Columns|NumberOfFrames|BitsStored|Rescale\w+"
    r"|PhotometricInterpretation|PixelIntensityRelationship(Sign)?|PixelPadding\w+|ImagerPixelSpacing|ViewPosition"
    r"|Detector(Type|Binning|ActiveArea\w+)|\w*Laterality|PatientOrientation|\w+Angle(Direction)?|\w+ToIsocenter"
    r"|DistanceSourceTo\w+|BodyPartThickness|KVP|AnodeTargetMaterial|Filter(Material|Thickness\w+)|Grid"
    r"|Collimator(Shape|\w+Edge)|FieldOfView(Rotation|HorizontalFlip|Origin)|EntranceDoseInmGy|ExposureInmAs"
)
HELD_OUT_PIXEL_MM = 1.0


def download(uid: str, folder: Path) -> Path:
    """The folder that holds the series' files. The archive's own folders are named after the patient."""
    if not (program := shutil.which("idc", path=Path(sys.executable).parent) or shutil.which("idc")):
        raise InputError("The download needs the command idc. Install it with: pip install idc-index")
    folder.mkdir(parents=True, exist_ok=True)
    status = subprocess.run([program, "download", uid, "--download-dir", folder], check=False).returncode
    if status or len(found := series_under(folder)) != 1:
        raise InputError(f"`idc download` ended with status {status}, and without the series. Check the network.")
    return found[0]


def series_under(folder: Path) -> list[Path]:
    files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return sorted({path.parent for path in files})


def headers_in(folder: Path) -> list[pydicom.Dataset]:
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and pydicom.misc.is_dicom(path)]
    if not files:
        raise InputError("The folder holds no DICOM file.")
    return sorted(map(pydicom.dcmread, files), key=lambda header: header.get("InstanceNumber") or 0)


def header_lines(folder: Path) -> Iterator[str]:
    headers, found = headers_in(folder), dict[str, list[str]]()
    first = headers[0]
    yield f"{len(headers)} file(s) of {first.SOPClassUID.name}, in {first.file_meta.TransferSyntaxUID.name}"
    for element in (element for header in headers for element in header.iterall()):
        if TECHNICAL.fullmatch(element.keyword):
            found.setdefault(element.keyword, []).append(str(element.value))
    for keyword, values in sorted(found.items()):
        yield f"{keyword}: {values[0] if len(set(values)) == 1 else ', '.join(values)}"
    pixels = headers[len(headers) // 2].pixel_array
    levels, top = np.unique(pixels)[-3:].tolist(), pixels == pixels.max()
    below = np.percentile(pixels[~top], [0, 1, 50, 99]).round().tolist() if not top.all() else []
    yield f"Highest readings: {levels}; {top.mean():.0%} of the pixels have the last"
    yield f"The others' minimum, and their 1st, 50th and 99th percentiles: {below}"


def held_out_lines(folder: Path) -> Iterator[str]:
    """A geometry that is right predicts unseen views better than one that is wrong, and that needs no truth."""
    scan = dbt.inspect(folder).scan  # whose notes say what was read and estimated
    scan = scan.binned(max(round(HELD_OUT_PIXEL_MM / scan.geometry.pixel_mm[1]), 1))
    geometry, grid = scan.geometry, scan.geometry.grid
    for name, tried in {
        "as read": geometry,
        "with the angles reversed": geometry.select_views(slice(None, None, -1)),
        "with the support 10 mm too high": geometry.with_grid(
            Grid(grid.shape, grid.voxel_mm, np.add(grid.center_mm, (10, 0, 0)))
        ),
    }.items():
        parts = split(replace(scan, geometry=tried), "view_split", 1)
        missed, total = parts.squared_error(quick_volume(parts.given)[0], dbt.Projector(tried))
        yield f"Error on held-out views, {name}: {100 * (missed / total).sqrt():.2f}%"


def result_lines(folder: Path, out: Path) -> Iterator[str]:
    volume = dbt.reconstruct(folder, out=out, overwrite=True)
    found = dbt.density(volume)
    yield f"Gland: {found['glandularity_percent']:.1f}% in {sum(found['volume_cm3'].values()):.0f} cm3"


class Report:
    """Text that gains the library's notes, and from which each series' paths and identifiers are removed."""

    def __init__(self) -> None:
        self.lines = [f"dbt-lightning {dbt.__version__}, PyTorch {torch.__version__}, {platform.system()}"]
        self.failures, self._told = 0, set[str]()

    def step(self, title: str, work: Callable[[], Iterator[str]], private: list[str]) -> None:
        print(f"  {title}", flush=True)
        began, notes, lines = time.perf_counter(), list[logging.LogRecord](), []
        try:
            with holding(notes):
                for line in work():
                    lines.append(line)  # what came before a failure is kept
        except Exception as error:
            self.failures += 1
            # An unforeseen error may quote any value, so only its kind and its place are told.
            frames = traceback.extract_tb(error.__traceback__)[-3:]
            place = ", ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
            lines.append(f"FAILED: {describe(error) if is_expected(error) else f'{type(error).__name__} at {place}'}")
        told = [note.getMessage() for note in notes if note.getMessage() not in self._told]  # each step reads anew
        self._told.update(told)
        text = "\n".join([*told, *lines])
        for word in sorted(private, key=len, reverse=True):
            text = re.sub(rf"(?<!\w){re.escape(word)}(?!\w)", "[removed]", text)
        text = re.sub(r"\d+(\.\d+){5,}|2\.25\.\d+", "[removed]", text)
        self.lines += [f"\n## {title} ({time.perf_counter() - began:.0f} s)", text]

    def series(self, folder: Path, out: Path) -> None:
        self._told.clear()
        private = [str(folder), str(out.parent), *(path.name for path in folder.iterdir())]
        private += [folder.name] * (len(folder.name) > 3)  # a shorter one would also match the figures
        self.step("Header", partial(header_lines, folder), private)
        self.step("What was read and estimated", partial(held_out_lines, folder), private)
        self.step("Reconstruction and density", partial(result_lines, folder, out), private)


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--work", type=Path, default=Path("build/real-check"))
    parser.add_argument("--out", type=Path, default=Path("real_check.txt"))
    options = parser.parse_args(words)
    given = series_under(options.folder.resolve()) if options.folder else []
    if options.folder and not given:
        parser.error(f"There are no files under {options.folder}.")
    report, work = Report(), options.work.resolve()
    for number, source in enumerate(given or SERIES, 1):
        print(f"Series {number} of {len(given or SERIES)}: {source}", flush=True)
        report.lines.append(f"\n# Series {number}" + ("" if given else f": {source}"))
        try:
            folder = source if isinstance(source, Path) else download(SERIES[source], work / f"series_{number}")
        except InputError as error:
            report.failures += 1
            report.lines.append(f"FAILED: {error}")
        else:
            with warnings.catch_warnings(action="ignore"):  # pydicom's quote values
                report.series(folder, work / f"volume_{number}.nii.gz")
        write_text(options.out, "\n".join(report.lines) + "\n")  # after each, in case the next one ends the process
    print(f"Wrote {options.out}, with {report.failures} failed step(s). Please read it, and send it to us either way.")
    return int(report.failures > 0)


if __name__ == "__main__":
    logging.basicConfig()
    logging.getLogger("dbt_lightning").setLevel(logging.INFO)
    sys.exit(main(sys.argv[1:]))
