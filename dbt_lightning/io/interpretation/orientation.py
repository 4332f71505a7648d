"""Turning a volume into our axes, by the directions in its header."""

import numpy as np
import scipy

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import TO_PATIENT, Contents

_OBLIQUE = 0.9  # the cosine under which an axis does not count as lying along one of ours


def stored_axes(contents: Contents, values: np.ndarray) -> str | None:
    """The header's order of the axes, as `axes=` would give it. None if it has none."""
    if contents.directions is None or min(values.shape) == 1:
        return None
    ours = (contents.directions * TO_PATIENT)[:, ::-1]
    nearest = scipy.optimize.linear_sum_assignment(-np.abs(ours))[1]
    is_oblique = np.abs(ours[np.arange(3), nearest]).min() < _OBLIQUE
    if is_oblique and (slices := _slices_of_oblique_view(contents, ours)) is not None:
        nearest, is_oblique = np.array([0 if i == slices else 1 if nearest[i] == 1 else 2 for i in range(3)]), False
    reversed_ = ours[np.arange(3), nearest] < 0
    axes = _spelled(nearest, reversed_)
    if is_oblique:
        raise InputError(
            f"The axes of {contents.path} are oblique to the patient's, so the header does not say which of them runs "
            f"from the support to the paddle. Give their stored order, slowest first. The nearest is axes={axes}."
        )
    first, last = (float(np.mean(values.take(end, int(np.flatnonzero(nearest == 1)[0])) > 0.01)) for end in (0, -1))
    near, far = (first, last) if "-y" not in axes else (last, first)
    if axes == "z-y-x" and far >= near:
        return "zyx"  # these are the directions that ITK writes when nobody set any, and the chest wall agrees
    if far > 2 * near + 0.05 and axes != "zyx":
        raise InputError(
            f"By its header, {contents.path} has its nipple where the chest wall should be. To turn it round, give "
            f"axes={_spelled(nearest, reversed_ ^ (nearest > 0))}. If the header is right, give axes={axes}."
        )
    return axes


def _slices_of_oblique_view(contents: Contents, ours: np.ndarray) -> int | None:
    """The stored axis that runs toward the source, in a tomosynthesis volume under a tilted gantry.

    The gantry turns about y, and such a volume's slices are much further apart than its pixels.
    """
    along_y, spacing = int(np.abs(ours[:, 1]).argmax()), np.array(contents.spacing_mm or ())
    if abs(ours[along_y, 1]) < _OBLIQUE or len(spacing) != 3 or np.sort(spacing)[1] > 0.5 * spacing.max():
        return None
    return None if (slices := int(spacing.argmax())) == along_y else slices


def _spelled(order: np.ndarray, is_reversed: np.ndarray) -> str:
    return "".join("-" * bool(minus) + "zyx"[axis] for axis, minus in zip(order, is_reversed, strict=True))
