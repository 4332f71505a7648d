"""The output file of each of many inputs, and telling a command's earlier outputs from its inputs."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from dbt_lightning.errors import InputError
from dbt_lightning.io.checksums import files_under
from dbt_lightning.io.digests import digest
from dbt_lightning.studies.records import Records

T = TypeVar("T")


def stem_of(path: Path) -> str:
    name = path.resolve().name
    return name if path.is_dir() else Path(name.removesuffix(".gz")).stem


def output_pattern(out: Path, count: int) -> Path:
    """From a folder or a pattern. A single scan's file stays as it is."""
    if "{name}" in str(out) or "{code}" in str(out) or (count == 1 and out.suffix and not out.is_dir()):
        return out
    if out.suffix and not out.is_dir():
        raise InputError(
            f"{count} scans need as many outputs. Give a folder, or a pattern: out=volumes/{{name}}{out.suffix}"
        )
    return out / "{name}.npy"


def folder_of(out: Path) -> Path:
    """The deepest folder that holds every output of a folder or a pattern, whatever the names."""
    pattern = out / "{name}" if "{name}" not in str(out) and (out.is_dir() or not out.suffix) else out
    return next(parent for parent in pattern.parents if not re.search(r"\{(name|code)\}", str(parent)))


def without_outputs(found: Sequence[T], outputs: Collection[Path]) -> list[T]:
    """Without these resolved files, and without the folders that hold nothing else."""

    def is_output(path: Path) -> bool:
        if path.is_dir() and path.resolve() in folders:
            return all(file.resolve() in outputs for file in files_under(path))
        return path.resolve() in outputs

    folders = {parent for path in outputs for parent in path.parents}
    # If nothing else is given, the user means these: they are read, or refused with their own cause.
    return [each for each in found if not (isinstance(each, Path) and is_output(each))] or list(found)


def output_paths(sources: Sequence[object], pattern: Path, kept: Mapping[int, str] | None = None) -> list[Path]:
    """`{name}` is each source's own, with as many of its folders as tell it from the others.

    `kept` has the names that some already have, by their positions.
    """
    choices, kept = [_names(source, number) for number, source in enumerate(sources, 1)], kept or {}
    for depth in range(max(map(len, choices))):
        names = [each[min(depth, len(each) - 1)] for each in choices]
        used = [kept.get(number, name) for number, name in enumerate(names)]
        if _differ(names) and _differ(used):
            break
    return [Path(str(pattern).replace("{name}", name)) for name in used]


def kept_names(
    sources: Sequence[object], names: Sequence[str], contents: Sequence[str], pattern: Path, records: Records
) -> dict[int, str]:
    """The `{name}` that each scan was given earlier, also if it has moved since, so that a new scan renames none."""
    outputs, present, kept = defaultdict(list), set(names), dict[int, str]()
    for record in records.all():
        outputs[record.name].append(record.output)
        if record.name not in present:
            outputs[record.inputs.get("scan", "")].append(record.output)
    before, found, after = pattern.relative_to(records.folder).as_posix().partition("{name}")
    for number, source in enumerate(sources if found else ()):
        own = _names(source, number + 1)
        possible = "|".join([*map(re.escape, own), rf"\d+_{re.escape(own[0])}"])  # version 1 numbered equal names
        rule = re.escape(before) + f"({possible})" + re.escape(after).replace(re.escape("{name}"), r"\1")
        rule = rule.replace(re.escape("{code}"), re.escape(names[number]))
        matches = (re.fullmatch(rule, output) for output in outputs[names[number]] + outputs[contents[number]])
        if name := next((match[1] for match in matches if match and match[1] not in kept.values()), None):
            kept[number] = name
    return kept


def _names(source: object, number: int) -> list[str]:
    """From the shortest to one that no other path has."""
    if not isinstance(source, Path):
        return [f"scan_{number}"]
    stem, folders = stem_of(source), source.resolve().parent.parts[1:]
    longer = ["_".join([*folders[start:], stem]) for start in reversed(range(len(folders)))]
    return [stem, *longer[: max(len(source.parts) - 1, 1)], f"{stem}_{digest(str(source))[:8]}"]


def _differ(names: Sequence[str]) -> bool:
    return len({name.casefold() for name in names}) == len(names)  # some file systems ignore case
