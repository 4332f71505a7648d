"""The reader that takes `compare`'s measures of a case. Its reading is arrays, which a file holds without any code."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace

import numpy as np
import torch

from dbt_lightning.analysis.comparison import Case, compare
from dbt_lightning.analysis.comparison.results import Comparison, Example, Row
from dbt_lightning.analysis.measures.catalog import Undefined, why_undefined
from dbt_lightning.geometry import Grid
from dbt_lightning.lesion import Lesion
from dbt_lightning.models import Method
from dbt_lightning.studies.case_files import Arrays


def measured(case: Case, methods: Sequence[Method], *, with_volumes: bool) -> Arrays:
    """Every method's measures on one case. `with_volumes` keeps the case as an example to look at."""
    found, arrays = compare([case], methods, detailed=True), {}
    rows = [
        vars(row) | {"values": {key: why_undefined(value) or float(value) for key, value in row.values.items()}}
        for row in found.rows
    ]
    about: dict[str, object] = {"rows": rows, "warnings": found.warnings}
    for example in found.examples if with_volumes else ():
        about["example"] = example.case, example.grid, list(example.volumes), example.lesions, sorted(example.unscaled)
        arrays = {f"volume_{n}": volume.numpy() for n, volume in enumerate(example.volumes.values())}
        arrays |= {} if example.label is None else {"label": example.label.numpy()}
    text = json.dumps(about, default=lambda value: value.tolist() if hasattr(value, "tolist") else asdict(value))
    return arrays | {"about": np.array(text)}


def gathered(readings: Iterable[Arrays], methods: Sequence[Method]) -> Comparison:
    """The comparison over all the cases that `measured` has read."""
    comparison = Comparison({method.name: method.note for method in methods}, detailed=True)
    for arrays in readings:
        about = json.loads(str(arrays["about"]))
        comparison.warnings += about["warnings"]
        for row in about["rows"]:
            row["values"] = {key: Undefined(v) if isinstance(v, str) else v for key, v in row["values"].items()}
            row["lesion"] = row["lesion"] and _with_tuples(Lesion(**row["lesion"]))
            row["asf"] = row["asf"] and tuple(map(np.array, row["asf"]))
            comparison.rows.append(Row(**row))
        if "example" in about:
            case, grid, names, lesions, unscaled = about["example"]
            volumes = {name: torch.from_numpy(arrays[f"volume_{n}"]) for n, name in enumerate(names)}
            label = torch.from_numpy(arrays["label"]) if "label" in arrays else None
            lesions = tuple(_with_tuples(Lesion(**each)) for each in lesions)
            comparison.examples.append(Example(case, Grid(**grid), label, volumes, lesions, frozenset(unscaled)))
    return comparison


def _with_tuples(lesion: Lesion) -> Lesion:
    """JSON has only lists, with which a lesion could not be a key."""
    return replace(lesion, center_mm=(*lesion.center_mm,), radii_mm=(*lesion.radii_mm,))
