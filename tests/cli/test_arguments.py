"""Paths and names reach a command as the shell gave them."""

from pathlib import Path

import pytest
import yaml

from dbt_lightning.cli.arguments import parse
from dbt_lightning.config import parsed_value


@pytest.mark.parametrize("text", ["Müller (2).csv", "列表", "a, b", "2024", "true", "it's ${x}", "max(1)"])
@pytest.mark.parametrize(("command", "key"), [("reconstruct", "key"), ("calibrate", "beads"), ("trial", "names.sart")])
def test_a_path_or_a_name_is_text_whatever_it_looks_like(dbt, command, key, text):
    value = yaml.safe_load(dbt(command, f"{key}={text}", "--cfg", "job").out)
    for part in key.split("."):
        value = value[part]
    assert value == text


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("like=exam (3)", "exam (3)"),
        ("key=~/codes.csv", str(Path.home() / "codes.csv")),
        ("model.my_weights=~/größe.pt", str(Path.home() / "größe.pt")),
        ("angle_column=Winkel (°)", "Winkel (°)"),
        ("angle_column=2", 2),
        ("subjects=[Zoë,Zoë,A (left)]", ["Zoë", "Zoë", "A (left)"]),
        ("voxel_mm=[1,0.5,0.5]", [1, 0.5, 0.5]),
        ("scan=[it's.h5, 'a,b.h5']", ["it's.h5", "a,b.h5"]),
    ],
)
def test_any_key_takes_text_that_is_no_number_or_list(word, value):
    assert parsed_value(*parse([word]).overrides) == value


def test_a_broken_list_is_refused(dbt):
    assert "Cannot read" in dbt("evaluate", "models=[fbp,mltr", ok=False).err
