"""One case's comparison as arrays, which a file holds without any code."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from dbt_lightning.analysis.comparison.results import Comparison, Example, Row
from dbt_lightning.analysis.measures.catalog import Undefined, why_undefined
from dbt_lightning.geometry import Grid
from dbt_lightning.lesion import Lesion


def to_arrays(comparison: Comparison, with_example: bool) -> dict[str, np.ndarray]:
    rows = [
        vars(row) | {"values": {key: why_undefined(v) or float(v) for key, v in row.values.items()}}
        for row in comparison.rows
    ]
    about: dict[str, Any] = {"rows": rows, "warnings": comparison.warnings}
    arrays = {}
    for example in comparison.examples[:with_example]:
        about["example"] = [
            example.case,
            example.grid,
            list(example.volumes),
            example.lesions,
            sorted(example.unscaled),
        ]
        arrays = {f"volume_{n}": volume.numpy() for n, volume in enumerate(example.volumes.values())}
        arrays |= {} if example.label is None else {"label": example.label.numpy()}
    text = json.dumps(about, default=lambda value: value.tolist() if hasattr(value, "tolist") else asdict(value))
    return arrays | {"about": np.array(text)}


def extend(comparison: Comparison, arrays: dict[str, np.ndarray]) -> None:
    """Add a case that `to_arrays` stored."""
    about = json.loads(str(arrays["about"]))
    comparison.warnings += about["warnings"]
    for row in about["rows"]:
        row["values"] = {key: Undefined(v) if isinstance(v, str) else v for key, v in row["values"].items()}
        row |= {
            "lesion": row["lesion"] and _lesion(row["lesion"]),
            "asf": row["asf"] and tuple(map(np.array, row["asf"])),
        }
        comparison.rows.append(Row(**row))
    if "example" in about:
        case, grid, names, lesions, unscaled = about["example"]
        volumes = {name: torch.from_numpy(arrays[f"volume_{n}"]) for n, name in enumerate(names)}
        label = torch.from_numpy(arrays["label"]) if "label" in arrays else None
        comparison.examples.append(
            Example(case, Grid(**grid), label, volumes, tuple(map(_lesion, lesions)), frozenset(unscaled))
        )


def _lesion(fields: dict[str, Any]) -> Lesion:
    points: dict[str, Any] = {key: tuple(fields[key]) for key in ("center_mm", "radii_mm")}
    return Lesion(**fields | points)
