"""Dividing subjects among training, validation and test."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import InitVar, dataclass, field
from pathlib import Path

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io import find_subjects
from dbt_lightning.io.checksums import contents_digest
from dbt_lightning.simulation.breast import Split

log = logging.getLogger(__name__)

Subjects = dict[Split, list[int]]
RecordedSplit = dict[str, list[list[str]]]
"""Each split's subjects as the digests of their files, which name nobody."""

_SPLITS: tuple[Split, ...] = ("train", "val", "test")


@dataclass(eq=False)
class SubjectFolder:
    """A user's files. Each subfolder or file at the top is a subject, which is named only by its number."""

    path: InitVar[Path]
    digests: list[list[str]] = field(init=False)

    def __post_init__(self, path: Path) -> None:
        self.files = list(find_subjects(path).values())
        self.order = order_by_name([paths[0].relative_to(path).parts[0] for paths in self.files])
        self.digests = [[contents_digest(path) for path in paths] for paths in self.files]

    def recorded(self, subjects: Subjects) -> RecordedSplit:
        return {part: [self.digests[number] for number in numbers] for part, numbers in subjects.items()}

    def restored(self, recorded: RecordedSplit, admits_new: bool) -> Subjects:
        """A run's split. New subjects join training, unless the user has counted the subjects."""
        known = {file for subjects in recorded.values() for files in subjects for file in files}
        split = restored_split(recorded, self.digests)
        new = [number for number in split["train"] if known.isdisjoint(self.digests[number])]
        if not admits_new:
            split["train"] = [number for number in split["train"] if number not in new] or new
        elif new:
            log.warning(f"{len(new)} subject(s) are new to this run. They join training, and the split is kept.")
        return split


def order_by_name(names: Sequence[str]) -> list[int]:
    """A shuffle in which each subject's place follows from its own name, so that a new one reorders no others."""
    return sorted(range(len(names)), key=lambda number: hashlib.sha256(ascii(names[number]).encode()).digest())


def split_subjects(
    count: int, folds: int | None, fold: int, val_cases: int, test_cases: int, order: list[int] | None = None
) -> Subjects:
    """Disjoint lists of subject numbers, the same for every seed. With `folds`, each subject is tested in one fold."""
    if count < 3:
        raise InputError(
            f"Training needs at least 3 subjects, one each to train, validate and test, and there are {count}."
        )
    order = order or np.random.default_rng(0).permutation(count).tolist()
    if folds is None:
        test = order[: min(test_cases, max(count // 5, 1))]
    elif 2 <= folds <= count and 0 <= fold < folds:
        test = order[fold::folds]
    else:
        raise InputError(
            f"data.folds must be from 2 to the {count} subjects, and data.fold from 0 to one less than that."
        )
    rest = [subject for subject in order if subject not in set(test)]
    if len(rest) < 2:
        raise InputError(f"{count} subjects in {folds} folds leave too few to train and validate on. Raise data.folds.")
    held = min(val_cases, max(len(rest) // 5, 1))
    return {"train": rest[held:], "val": rest[:held], "test": test}


def restored_split(stored: RecordedSplit, subjects: list[list[str]]) -> Subjects:
    """A run's split, for the subjects that its folder holds now. Each subject is the digests of its files.

    A subject stays in the split that had any of its files, and a new one joins training.
    """
    numbers = {file: number for number, files in enumerate(subjects) for file in files}
    split: Subjects = {}
    for part in _SPLITS:
        found = [sorted({numbers[file] for file in files if file in numbers}) for files in stored[part]]
        if part != "train" and not all(found):
            raise InputError(
                f"{found.count([])} of this run's {part} subjects are gone from data.folder, or their files have "
                "changed, so its scores would no longer compare. Put them back, or start a new run."
            )
        split[part] = list(dict.fromkeys(number for each in found for number in each))
    placed = [number for part in split.values() for number in part]
    if len(set(placed)) < len(placed):
        raise InputError(
            "Files that this run had in different splits now belong to one subject in data.folder. Put them back, or "
            "start a new run."
        )
    split["train"] += sorted(set(range(len(subjects))) - set(placed))
    if not split["train"]:
        raise InputError("None of this run's training subjects is left in data.folder. Put them back.")
    return split


def counted_subjects(train: int, val: int, test: int) -> Subjects:
    order = list(range(train + val + test))
    return {"train": order[:train], "val": order[train : train + val], "test": order[train + val :]}
