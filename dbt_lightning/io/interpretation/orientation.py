"""Turning a volume into our axes, by the directions in its header."""

import numpy as np
import scipy

from dbt_lightning._warnings import warn
from dbt_lightning.io.formats.contents import TO_PATIENT, Contents

_OBLIQUE = 0.9  # the cosine under which an axis does not count as lying along one of ours


def stored_axes(contents: Contents, values: np.ndarray) -> str | None:
    """The header's order of the axes, as `axes=` would give it. None if it has none."""
    if contents.directions is None or min(values.shape) == 1:
        return None
    ours = (contents.directions * TO_PATIENT)[:, ::-1]
    nearest = scipy.optimize.linear_sum_assignment(-np.abs(ours))[1]
    cosines = ours[np.arange(3), nearest]
    axes = "".join("-" * bool(cosine < 0) + "zyx"[axis] for axis, cosine in zip(nearest, cosines, strict=True))
    if np.abs(cosines).min() < _OBLIQUE:
        warn(f"The axes of {contents.path} are oblique, and are taken as axes={axes}. If that is wrong, give axes=.")
    first, last = (float(np.mean(values.take(end, int(np.flatnonzero(nearest == 1)[0])) > 0.01)) for end in (0, -1))
    near, far = (first, last) if "-y" not in axes else (last, first)
    if axes == "z-y-x" and far >= near:
        return "zyx"  # these are the directions that ITK writes when nobody set any, and the chest wall agrees
    if far > 2 * near + 0.05 and axes != "zyx":
        warn(f"By its header, {contents.path} has its nipple where the chest wall should be. If so, give axes=.")
    return axes
