"""NeXus NXtomo, which keeps the darks, the flats and the views in one array, and tells them apart by `image_key`.

Flips, and a second way to count the axis's position, are as ESRF's packages nxtomo and nabu have them.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.geometry.scanner import ScannerKeys
from dbt_lightning.io.formats import orbits
from dbt_lightning.io.formats.contents import Contents, Stored, UnreadGeometry, last_name, rescaled

_VIEW, _FLAT, _DARK = 0, 1, 2
_SLACK_PIXELS = 0.25


def split_frames(contents: Contents) -> Contents:
    """The contents with an array for each kind of frame. Any other file is returned as it is."""
    name, arrays = contents.named("image_key"), contents.arrays
    if name is None:
        return contents
    entries = {id(stored): key.split("/")[0] for key, stored in arrays.items() if key.endswith("/image_key")}
    if len(set(entries.values())) > 1:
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
    contents = replace(contents, arrays=split, views_among_frames=keys == _VIEW, images=True)
    with contents.reading_geometry():
        _Entry(contents, keys == _VIEW).describe(group, stack.shape[1:])
    return contents


def _frames(stack: Stored, chosen: np.ndarray, averaged: bool) -> np.ndarray:
    frames = stack.read(np.flatnonzero(chosen))
    return np.asarray(frames.mean(0, dtype=np.float32) if averaged else frames)


class _Entry:
    """NeXus has z along the beam and y upward, along the axis."""

    def __init__(self, contents: Contents, is_view: np.ndarray) -> None:
        self.contents, self.is_view = contents, is_view

    def stored(self, ending: str) -> Stored | None:
        return next((each for key, each in self.contents.arrays.items() if f"/{key}".endswith(f"/{ending}")), None)

    def values(self, ending: str) -> np.ndarray:
        """A field's finite numbers, without those that belong to flats and darks."""
        values = np.zeros(0) if (stored := self.stored(ending)) is None else stored.load().ravel().astype(float)
        values = values[self.is_view] if len(values) == len(self.is_view) > 3 else values
        return values[np.isfinite(values)]

    def length_mm(self, ending: str) -> float | None:
        stored, values = self.stored(ending), np.abs(self.values(ending))
        if values.size and np.ptp(values) > 1e-4 * values.max():
            raise UnreadGeometry(f"its {ending} changes from view to view")
        return float(values[0]) * unit if values.size and stored and (unit := orbits.mm_per(stored.unit)) else None

    def describe(self, group: str, shape: tuple[int, ...]) -> None:
        contents = self.contents
        contents.scanner = keys = orbits.ORBIT.copy()
        turning = self.values("sample/rotation_angle/vector")
        if angles := self.stored("sample/rotation_angle"):  # beside the views, no other motor's angles are nearer
            contents.arrays[f"{group}/angles"] = rescaled(angles, -1 if turning.sum() < 0 else 1, 0)
        behind, before = self.length_mm("detector/distance") or 0.0, self.length_mm("source/distance")
        is_parallel = not self.values("source/distance").any()  # as a synchrotron's is
        # Optics may lie between a scintillator and its camera, and the sample's pixel size includes them.
        part = "sample" if is_parallel and self.stored("sample/x_pixel_size") else "detector"
        height, width = (self.length_mm(f"{part}/{axis}_pixel_size") for axis in "yx")
        if height and width:
            keys |= orbits.sampling((height, width), 1 + behind / (before or np.inf))
            keys["beam"] = "parallel" if is_parallel else "cone"
        if before:
            keys |= ScannerKeys(source_to_detector_mm=before + behind, pivot_mm=behind)
        if turning[::2].any():
            raise UnreadGeometry("its sample turns about an axis that is not upright")
        self._require_still_sample(width or 0.0)
        self._require_facing_detector(shape, is_parallel)
        keys["flip_rows"], keys["flip_cols"] = self._flips(is_parallel)
        for name in ("x_rotation_axis_pixel_position", "estimated_cor_from_motor"):
            for stated in self.values(f"detector/{name}")[:1].tolist():
                # Files count from the first column or from the middle one, and before or after a flip.
                columns = [stated, stated + (shape[1] - 1) / 2]
                columns += [shape[1] - 1 - column for column in columns if keys["flip_cols"]]
                contents.axis_columns += [column for column in columns if 0 < column < shape[1] - 1]

    def _transformations(self, part: str) -> dict[str, np.ndarray]:
        """The direction of each step of a part's NXtransformations, by the step's name."""
        keys = (key for key in self.contents.arrays if f"/{part}/transformations/" in f"/{key}")
        return {key.removesuffix("/vector"): self.values(key) for key in keys if last_name(key) == "vector"}

    def _require_still_sample(self, pixel_mm: float) -> None:
        steps = [f"sample/{axis}_translation" for axis in "xyz"] + list(self._transformations("sample"))
        for name in steps:
            stored, values = self.stored(name), self.values(name)
            if stored is None or not values.size or np.array_equal(values, self.values("sample/rotation_angle")):
                continue
            if _is_angle(stored):
                is_amiss = np.ptp(values) > 0 or (values.any() and self.values(f"{name}/vector")[::2].any())
            else:
                is_amiss = np.ptp(values) * (orbits.mm_per(stored.unit) or 1) > _SLACK_PIXELS * pixel_mm
            if is_amiss:
                raise UnreadGeometry(f"its {name} moves or tilts the sample")

    def _require_facing_detector(self, shape: tuple[int, ...], is_parallel: bool) -> None:
        if self.values("detector/polar_angle").any():
            raise UnreadGeometry("its detector/polar_angle is not 0")
        for axis, count in zip("yx", shape, strict=True):
            center = self.values(f"detector/beam_center_{axis}")
            if not is_parallel and (np.abs(center - count / 2) > 1).any():
                raise UnreadGeometry(f"its detector/beam_center_{axis} is not the middle pixel")

    def _flips(self, is_parallel: bool) -> tuple[bool, bool]:
        """Of the rows and of the columns. Half a turn about one axis reverses the other two."""
        flips = np.array([self.values(f"detector/{axis}_flipped").any() for axis in "yx"])
        for name, direction in self._transformations("detector").items():
            stored, values = self.stored(name), self.values(name)
            if stored is None or not stored.unit or not values.any():  # without a unit it is a direction, as gravity is
                continue
            degrees = np.degrees(values) if stored.unit.lower().startswith("rad") else values
            if _is_angle(stored) and np.allclose(np.abs(degrees), 180) and np.count_nonzero(direction) == 1:
                flips ^= direction[1::-1] == 0
            elif _is_angle(stored) or direction[:2].any() or not is_parallel:
                raise UnreadGeometry(f"its {name} moves or turns the detector by other than a flip")
        return bool(flips[0]), bool(flips[1])


def _is_angle(stored: Stored) -> bool:
    return stored.unit.lower().startswith(("deg", "rad", "°"))
