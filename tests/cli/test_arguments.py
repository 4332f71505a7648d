"""A command's keys, their values and its help follow from its function's signature."""

import inspect
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import dbt_lightning as api
from dbt_lightning.cli.main import COMMANDS
from dbt_lightning.commands.declaration import declaration_of
from dbt_lightning.commands.settings import Choice
from tests.typed import arguments

TEXTS = ["Müller (2).csv", "列表", "a, b", "a,b.dcm", "2024", "1e3", "007", "true", "no", "it's ${x}", "max(1)"]
TEXTS += ["a=b", "[L] exam [2]", "{name}.dcm", "a\\", "-1", "2024-01-02", "???"]


@pytest.mark.parametrize(("command", "key"), [("reconstruct", "key"), ("calibrate", "beads"), ("trial", "names.sart")])
@pytest.mark.parametrize("text", ["Müller (2).csv", "a, b", "2024", "true", "it's ${x}"])
def test_the_printed_config_keeps_text(dbt, command, key, text):
    value = yaml.safe_load(dbt(command, f"{key}={text}", "--cfg", "job").out)
    for part in key.split("."):
        value = value[part]
    assert value == text


@pytest.mark.parametrize("command", sorted(set(COMMANDS) - {"train"}))
def test_every_path_and_name_is_text_whatever_it_looks_like(command):
    keys = declaration_of(getattr(api, command)).keys
    texts = {name: key for name, key in keys.items() if key.kind.is_text and not key.kind.takes(int, float)}
    assert {"out", "scan", "volume", "phantom", "flat", "header", "variable", "device"} & set(keys) <= set(texts)
    for name, key in texts.items():
        for text in TEXTS:
            assert arguments(command, f"{name}={text}")[key.argument] == text, name


def test_random_names_survive_alone_and_quoted_in_a_list():
    rng = random.Random(0)
    for _ in range(200):
        name = "x" + "".join(rng.choices("ab1 ,=[]{}()$:'é~.", k=6)) + "x"
        assert arguments("reconstruct", f"scan={name}")["scan"] == name
        assert arguments("reconstruct", f'scan=["{name}", 2024]')["scan"] == [name, "2024"]


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("key=~/codes.csv", str(Path.home() / "codes.csv")),
        ("model.my_weights=~/größe.pt", Choice(None, {"my_weights": str(Path.home() / "größe.pt")})),
        ("angle_column=2", 2),
        ("angles=[-1,0.5]", [-1, 0.5]),
        ("angles=[old]", "[old]"),
        ("dark=50", 50),
        ("dark=50.tif", "50.tif"),
        ("dark='50'", "50"),
        ("axes=col,row,view", "col,row,view"),
        ("raw_dtype=>u2", ">u2"),
        ("scan=[it's.h5, 'a,b.h5',c[1].h5]", ["it's.h5", "a,b.h5", "c[1].h5"]),
        ("geometry.name=2024", Choice(None, {"name": "2024"})),
        ("geometry.pixel_mm=[1,0.5]", Choice(None, {"pixel_mm": [1, 0.5]})),
        ("xray.scatter=false", Choice(None, {"scatter": False})),
        ("launcher.account=007", {"account": "007"}),
        ("projector.a.b=[Zoë,2]", {"a": {"b": ["Zoë", 2]}}),
        ("~flat", None),
    ],
)
def test_a_value_follows_its_keys_type(word, value):
    assert arguments("reconstruct", word)[re.search(r"\w+", word)[0]] == value


def test_a_number_may_come_from_the_environment_or_another_key(monkeypatch):
    monkeypatch.setenv("TASK", "7")
    given = arguments("simulate", "seed=${oc.env:TASK}", "geometry.binning=4", "angle_column=${geometry.binning}")
    assert (given["seed"], given["angle_column"]) == ("7", 4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("reconstruct scan=[a,b", "Cannot read"),
        ("evaluate models=[fbp,mltr", "Cannot read"),
        ("simulate sed=1", "'seed'"),
        ("simulate seed=1,2", "several values"),
        ("simulate seed.x=1", "no keys of its own"),
        ("simulate flaws=clips", "flaws.KEY=VALUE"),
        ("simulate flaws.clip=1", "'clips'"),
        ("align scan=a.h5 correct=false", "no key correct"),
        ("check --config-dir . size=big", "size='big'"),
    ],
)
def test_a_mistake_is_named(dbt, words, message):
    assert message in dbt(*words.split(), ok=False).err


@pytest.mark.parametrize("command", COMMANDS)
def test_the_help_has_each_key_with_the_functions_default(dbt, command):
    declared = declaration_of(getattr(api, command))
    shown = dict(re.findall(r"^  (\w+)=?(\S*)", dbt(command, "--help").out.partition("\nkeys:\n")[2], re.MULTILINE))
    assert set(shown) == set(declared.keys) - {"config_dir"}
    for name, text in shown.items():
        default = declared.out if name == "out" else declared.keys[name].default
        is_absent = default in (None, inspect.Parameter.empty) or callable(default)
        assert yaml.safe_load(text) == (None if is_absent else list(default) if type(default) is tuple else default)


def test_help_does_not_wait_for_pytorch():
    script = (
        f"import sys; from dbt_lightning.cli.main import main\nfor name in {[*COMMANDS]}: main([name, '--help'])\n"
        "assert not {'torch', 'numpy', 'hydra'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
