"""A message's advice works: every key that it names is one that its command, or one that it names, takes."""

import ast
import re
from dataclasses import fields
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import dbt_lightning as api
from dbt_lightning.commands.declaration import declaration_of
from dbt_lightning.geometry import Scanner

PACKAGE = Path(api.__file__).parent
SCANS = "io/scans.py io/interpretation/*.py io/formats/*.py correction/*.py commands/read_scan.py"
VOLUMES = "io/phantoms.py io/interpretation/layout.py:choose_variable " + " ".join(
    f"io/formats/{name}.py" for name in ("contents", "dicom", "hdf5", "itk", "matlab", "metaimage", "tiff")
)
BREASTS = f"{VOLUMES} commands/breasts.py commands/tissue_labels.py analysis/density/*.py"
OF_OTHER_COMMANDS = {PACKAGE / "correction/beam/calibration.py", PACKAGE / "correction/field/splitting.py"}
IN_FILES = ("sep", "first_voxel_zyx_mm")  # a CSV file's hint, and our note in a TIFF
REACHED = {
    "inspect": f"{SCANS} commands/inspect.py",
    "reconstruct": f"{SCANS} commands/reconstruct.py commands/volume_files.py models/*.py models/classical/*.py",
    "evaluate": f"{SCANS} {VOLUMES} commands/evaluate*.py io/lesion_table.py models/*.py models/classical/*.py",
    "simulate": f"{VOLUMES} commands/simulate.py io/interpretation/angles.py simulation/*.py",
    "density": f"{BREASTS} commands/density.py",
    "dose": f"{BREASTS} commands/dose.py commands/irradiation.py analysis/dose/*.py",
}


@cache
def keys_of(command):
    known = set(declaration_of(getattr(api, command)).keys)
    return known | {
        f"{group}.{f.name}"
        for group, kind in (("geometry", Scanner), ("xray", api.XRay))
        for f in fields(kind)
        if group in known
    }


def messages(place):
    pattern, _, function = place.partition(":")
    paths = sorted(set(PACKAGE.glob(pattern)) - OF_OTHER_COMMANDS)
    assert paths, place
    for path in paths:
        tree = ast.parse(path.read_text("utf-8"))
        for scope in [node for node in tree.body if not function or getattr(node, "name", "") == function]:
            docstrings = {id(node.value) for node in ast.walk(scope) if isinstance(node, ast.Expr)}
            for node in ast.walk(scope):
                if isinstance(node, ast.Constant) and isinstance(node.value, str) and id(node) not in docstrings:
                    yield f"{path.name}:{node.lineno}", node.value


@pytest.mark.parametrize("command", REACHED)
def test_every_key_that_a_message_names_exists(command):
    named, missing = 0, []
    for where, text in (message for place in REACHED[command].split() for message in messages(place)):
        known = {*IN_FILES}.union(*map(keys_of, [command, *re.findall(r"`dbt (\w+)", text)]))
        for key in re.findall(r"(?<![\w.\\-])((?:geometry|xray)\.[a-z_]+(?<!yaml)\b|[a-z_]+(?==))", text):
            named += 1
            if key not in known:
                missing.append(f"{where}: {key}")
    assert named > 15 and not missing, " ".join(missing)


def test_the_named_variable_picks_a_phantom(dbt):
    phantom = np.ones((8, 10, 12), np.uint8)
    savemat("p.mat", {"fat": phantom, "gland": 2 * phantom})
    for words in (
        ["simulate", "phantom=p.mat", "geometry.binning=32", "geometry.views=3"],
        ["density", "volume=p.mat"],
    ):
        assert "variable=" in dbt(*words, "voxel_mm=4", ok=False).err
        assert "2 gland" in dbt(*words, "voxel_mm=4", "variable=gland").out


def test_the_named_column_picks_the_angles_to_simulate(dbt):
    Path("a.csv").write_text("-10;-12.5\n1;2.5\n10;14\n")
    words = ("simulate", "angles=a.csv", "geometry.binning=32")
    assert "angle_column=" in dbt(*words, ok=False).err
    dbt(*words, "angle_column=2")
    np.testing.assert_allclose(api.read_scan("scan.h5").geometry.angles_deg, [-12.5, 2.5, 14])


def test_a_full_turn_is_described_as_one(shared_data, caplog):
    api.read_scan(shared_data / "htc2022" / "htc2022_ta_full.mat")
    assert "from 0 to 360 degrees" in caplog.text
