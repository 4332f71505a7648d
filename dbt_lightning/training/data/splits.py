"""Dividing subjects among training, validation and test."""

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.simulation.breast import Split


def split_subjects(count: int, folds: int | None, fold: int, val_cases: int, test_cases: int) -> dict[Split, list[int]]:
    """Disjoint lists of subject numbers, the same for every seed. With `folds`, each subject is tested in one fold."""
    if count < 3:
        raise InputError(
            f"Training needs at least 3 subjects, one each to train, validate and test, and there are {count}."
        )
    order = np.random.default_rng(0).permutation(count).tolist()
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


def counted_subjects(train: int, val: int, test: int) -> dict[Split, list[int]]:
    order = list(range(train + val + test))
    return {"train": order[:train], "val": order[train : train + val], "test": order[train + val :]}
