"""Which array in a file is the scan, and which of its axes are the views, the rows and the columns."""

import logging
import re
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from dbt_lightning.correction.faults.detector_faults import mean_exposure
from dbt_lightning.errors import InputError, suggest
from dbt_lightning.io.formats.contents import Contents, Stored, last_name, sizes

log = logging.getLogger(__name__)

AXES = ("view", "row", "col")
FLAT_NAMES = ("i0", "blank", "blank_counts", "flat", "flats", "flat_field", "flatfield", "data_white")
DARK_NAMES = ("dark", "darks", "dark_field", "darkfield", "data_dark")

Order = tuple[int, ...]
"""For view, row and col, the stored axis that holds it, once the stored shape is padded to three axes."""


def choose_variable(contents: Contents, variable: str | None, shapes: Sequence[tuple[int, ...]] = ()) -> str:
    """The named array, or the only one that can be the data. `shapes` are those that the geometry allows."""
    arrays, path = contents.arrays, contents.path
    if "" in arrays:
        return ""
    found = [name for name, array in arrays.items() if len(array.long_axes) >= 2]
    if variable is not None:
        wanted = variable.strip("/")
        exact = [wanted] if wanted in arrays else [n for n in found if n.startswith((f"{wanted}.", f"{wanted}/"))]
        exact = exact or [name for name in found if last_name(name) == wanted.lower()]
        if len(exact) != 1:
            raise InputError(f"{path} has no array '{variable}'. {suggest(variable, exact or found or arrays)}")
        return exact[0]
    levels = {id(arrays[name]) for name in found if last_name(name) in (*FLAT_NAMES, *DARK_NAMES)}
    found = [name for name in found if id(arrays[name]) not in levels] or found
    found = list({id(arrays[name]): name for name in found[::-1]}.values())[::-1]  # links give an array several names
    if not found:
        raise InputError(f"{path} holds no array of numbers with two or more axes, so it holds no images.")
    fitting = [
        n for n in found if any(sorted(arrays[n].long_axes) == sorted(s for s in shape if s != 1) for shape in shapes)
    ]
    stacks = [name for name in found if len(arrays[name].long_axes) == 3]
    found = fitting or stacks or found
    if len(found) > 1:
        listed = ", ".join(f"{name} ({sizes(arrays[name].shape)})" for name in found[:10])
        raise InputError(
            f"{path} holds several arrays that could be the data: {listed}. Choose one with variable=NAME."
        )
    return found[0]


def padded_shape(stored: Stored) -> tuple[int, ...]:
    """The shape with three axes: spare axes of length 1 go, and a sinogram gains its one row in the middle."""
    shape = stored.shape if len(stored.shape) <= 3 else stored.long_axes
    if len(shape) not in (2, 3):
        raise InputError(
            f"{stored.path} holds an array of shape {stored.shape}. A scan has the axes view, row and col, or view and "
            "col alone. Save one scan in each file."
        )
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def parse_axes(axes: str | Sequence[str], stored: Stored) -> Order:
    words = re.findall(r"[a-z]+", (axes if isinstance(axes, str) else ",".join(axes)).lower())
    words = list(words[0]) if len(words) == 1 else words
    names = [next((a for a in AXES if a.startswith(word[:3])), "") for word in words]
    if sorted(names) == ["col", "view"] and len(stored.long_axes) == 2 and padded_shape(stored)[1] == 1:
        names.insert(1, "row")
    if sorted(names) != sorted(AXES):
        raise InputError(
            f"axes must name the axes of the {sizes(stored.shape)} array in their stored order, such as "
            "axes=col,row,view (or axes=view,col for a sinogram)."
        )
    return tuple(names.index(axis) for axis in AXES)


def describe(order: Order) -> str:
    return ",".join(AXES[order.index(axis)] for axis in range(3))


def fitting_order(contents: Contents, stored: Stored, shapes: Sequence[tuple[int, ...]]) -> Order | None:
    """The one order of the axes that gives one of `shapes`, or None if none does."""
    shape = padded_shape(stored)
    for wanted in shapes:
        orders = [order for order in permutations(range(3)) if tuple(shape[axis] for axis in order) == wanted]
        if contents.images and orders and orders[0][0] == 0:
            return orders[0]
        if len({tuple(axis for axis in order if shape[axis] > 1) for order in orders}) > 1:
            raise InputError(
                f"The sizes of the array in {contents.path}, {sizes(stored.shape)}, do not determine the order of "
                "its axes. "
                f"Give {' or '.join(f'axes={describe(order)}' for order in orders)}."
            )
        if orders:
            return orders[0]
    return None


def calibration_images(
    stored: Stored, shape: tuple[int, ...], order: Order, what: str, *, per_view: bool
) -> np.ndarray:
    """A blank or dark level as float32 that broadcasts against projections of `shape`, which were stored in `order`.

    Several exposures are averaged, unless `per_view` lets there be one for each view.
    """
    values = stored.load().astype(np.float32)
    views, rows, cols = shape
    if values.size == 1:
        return values.reshape(())
    if stored.long_axes == (views,) and (rows, cols) != (1, views):
        return values.reshape(views, 1, 1)
    if values.ndim == 3 and tuple(values.shape[axis] for axis in order[1:]) == (rows, cols):
        stack = values.transpose(order)
    else:
        values = values.squeeze()
        values = values.reshape((1,) * max(3 - values.ndim, 0) + values.shape)
        fits = [o for o in permutations(range(3)) if tuple(values.shape[axis] for axis in o[1:]) == (rows, cols)]
        if values.ndim > 3 or not fits:
            raise InputError(
                f"The flat or dark images in {stored.path} are {sizes(stored.shape)}, but the views are {rows} x "
                f"{cols}. "
                "Give images from the same detector, at the same binning."
            )
        stack = values.transpose(min(fits, key=lambda o: (o[1] < o[2]) != (order[1] < order[2])))
    if per_view and len(stack) == views:
        return np.ascontiguousarray(stack)
    return mean_exposure(stack, f"the {what} of {stored.path}")
