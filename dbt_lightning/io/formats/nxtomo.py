"""NeXus NXtomo, which keeps the darks, the flats and the views in one array, and tells them apart by `image_key`."""

from dataclasses import replace
from functools import partial

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents, Stored, last_name

_VIEW, _FLAT, _DARK = 0, 1, 2


def split_frames(contents: Contents) -> Contents:
    """The contents with an array for each kind of frame. Any other file is returned as it is."""
    name, arrays = contents.named("image_key"), contents.arrays
    if name is None:
        return contents
    if len({key.split("/")[0] for key in arrays if last_name(key) == "image_key" and "/" in key}) > 1:
        raise InputError(f"{contents.path} holds several NXtomo entries, each a scan. Save one in each file.")
    # The second kind of key also marks the views that only checked the alignment.
    keys = arrays[contents.named("image_key_control", near=name) or name].load().ravel()
    stacks = [key for key, stored in arrays.items() if len(stored.shape) == 3 and stored.shape[0] == len(keys)]
    if not stacks or not (keys == _VIEW).any():
        raise InputError(f"The image_key of {contents.path} marks no views in any of its arrays. Export it again.")
    stack, group = arrays[stacks[0]], stacks[0].rpartition("/")[0]
    split = {key: stored for key, stored in arrays.items() if key not in stacks}
    for kind, key in ((_VIEW, stacks[0]), (_FLAT, f"{group}/flats"), (_DARK, f"{group}/darks")):
        if count := int((keys == kind).sum()):
            shape = (count if kind == _VIEW else 1, *stack.shape[1:])
            split[key] = replace(stack, shape=shape, read=partial(_frames, stack, keys == kind, kind != _VIEW))
    return replace(
        contents, arrays=split, views_among_frames=keys == _VIEW, images=True, scanner=_scanner(contents, stack)
    )


def _frames(stack: Stored, chosen: np.ndarray, averaged: bool) -> np.ndarray:
    frames = stack.read(np.flatnonzero(chosen))
    return np.asarray(frames.mean(0, dtype=np.float32) if averaged else frames)


def _scanner(contents: Contents, stack: Stored) -> dict[str, object]:
    def length_mm(ending: str) -> float | None:
        stored = next((each for key, each in contents.arrays.items() if key.endswith(ending)), None)
        unit = stored and orbits.mm_per(stored.unit)
        return abs(float(stored.load().ravel()[0])) * unit if stored and unit else None

    pixel = length_mm("detector/y_pixel_size"), length_mm("detector/x_pixel_size")
    behind, before = length_mm("detector/distance") or 0.0, length_mm("source/distance")
    keys: dict[str, object] = dict(orbits.ORBIT)
    if pixel[0] and pixel[1]:
        keys |= {"pixel_mm": pixel} | orbits.field_of_view(stack.shape[1:], pixel, 1 + behind / (before or np.inf))
    if before:
        return keys | {"source_to_detector_mm": before + behind, "pivot_mm": behind}
    return keys | {"beam": "parallel"} if "pixel_mm" in keys else keys  # a synchrotron's, which has no source distance
