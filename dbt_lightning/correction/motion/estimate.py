"""Fitting a displacement field to each view, from large shifts down to small local ones."""

from dataclasses import replace

import numpy as np
import torch

from dbt_lightning.correction.field.detector_layout import upright
from dbt_lightning.correction.field.truncation import MOST_MOTION_MM
from dbt_lightning.correction.motion import displacement
from dbt_lightning.correction.motion.field import DisplacementField
from dbt_lightning.correction.motion.likelihood import Likelihood
from dbt_lightning.correction.motion.midplane import Midplane, small_copy
from dbt_lightning.correction.motion.patches import Patches
from dbt_lightning.geometry.misalignment import with_object_moved
from dbt_lightning.scan import Scan

# Samples in y and x. The fine ones are wide, since parallax hides motion in all detail that is fine along x.
_COARSE_MM, _FINE_MM = (1.2, 1.2), (0.3, 0.7)
_WORTH_FOLLOWING, _CERTAIN = 5.0, 15.0  # log Bayes factors
_STEPS_TO_CERTAINTY, _MOST_STEPS = 1, 10
_WAVELENGTHS_MM = (12.0, 6.0, 3.0)
_LEAST_JUMP_MM = 1.5  # scoring finds smaller ones better
_VOLUME_COLUMNS = 160
_LEAST_PULL = 0.25
_LEAST_PIXELS, _LEAST_LOCAL_MM = 0.3, 0.25  # a smaller shift, or local motion, blurs nothing
_MOST_STRAIN = 0.15
_WIDEST_PIXEL_MM = 0.65  # wider ones show too little texture for local motion, which is then within a pixel or two


def find_motion(scan: Scan, *, deform: bool = True) -> tuple[np.ndarray, DisplacementField | None]:
    """The whole breast's shift (view, 3) in mm, and with `deform` what its parts do. 0 and None unless certain."""
    small, pixel_mm = small_copy(scan, _FINE_MM), scan.geometry.pixel_mm[0]
    smaller = small_copy(small, _COARSE_MM)
    coarse, fine = Midplane(smaller, outline=False), Midplane(small, outline=False)
    shifts, likelihood = _from_view_to_view(Midplane(smaller, outline=True)), Likelihood(fine)
    if not coarse.views(shifts[..., None, None] + np.zeros(coarse.slopes.shape))[0].any():
        return np.zeros((scan.geometry.views, 3)), None
    for shortest_mm in _WAVELENGTHS_MM:
        problems, shifts, _ = _settled(Likelihood(coarse, shortest_mm), shifts, 0.008 * shortest_mm, local=False)
    # Patches must not take up what is left of a rigid shift.
    if _is_certain(problems):
        shifts = _settled(likelihood, shifts, 0.04, local=False)[1]
    else:
        shifts = np.stack([np.zeros(len(fine.parallax)), problems[1].depth_mm])
    problems, _, field = _settled(likelihood, shifts, 0.015, local=deform and pixel_mm < _WIDEST_PIXEL_MM)
    y, x = (problem.displacement(_CERTAIN, keep_whole=False) for problem in problems)
    local, tissue = np.stack([y.local_mm, x.local_mm]), problems[0].weight > 0.05
    size_mm = np.ptp(local[..., tissue], axis=1).max(initial=0)
    strain = np.abs(np.stack(np.gradient(local, *fine.cell_mm, axis=(2, 3))))[..., tissue].max(initial=0)
    is_plausible = size_mm > max(_LEAST_LOCAL_MM, pixel_mm) and strain < _MOST_STRAIN
    if local.any() and not (is_plausible and _pulls_back(likelihood, field, local)):
        problems = _settled(likelihood, shifts, 0.02, local=False)[0]
        y, x = (problem.displacement(_CERTAIN, keep_whole=False) for problem in problems)
    y = y._replace(courses_mm=_likeliest(y.courses_mm, np.zeros_like(fine.parallax)))
    x = x._replace(courses_mm=_likeliest(x.courses_mm, fine.parallax))
    rigid = np.column_stack([np.zeros(len(y.courses_mm)), y.courses_mm[:, 0], x.courses_mm[:, 0]])
    if (local := np.stack([y.local_mm, x.local_mm])).any():
        return rigid, DisplacementField(local, fine.z_mm, (fine.axes_mm[0], fine.axes_mm[1]), tissue)
    rigid *= np.ptp(rigid, axis=0) > _LEAST_PIXELS * pixel_mm
    return _refined(scan, rigid, fine.parallax) if rigid[:, 2].any() else rigid, None


def _refined(scan: Scan, shifts: np.ndarray, parallax: np.ndarray) -> np.ndarray:
    """With the shifts along x fitted together with a coarse volume.

    Slow motion along x shows mostly in the breast's outline, which a volume explains and layers of texture do not.
    """
    small, shifts = displacement.small_copy(upright(scan), _VOLUME_COLUMNS), shifts.copy()
    pixels = small.geometry.pixel_of(np.add(small.geometry.volume_center_mm, [(0, 0, 0), (0, 0, 1)]))[..., 1]
    for _ in range(3):
        moved = replace(small, geometry=with_object_moved(small.geometry, shifts))
        shifts[:, 2] += displacement.fit(moved, displacement.gradients(small), 60).amounts[:, 1] / np.diff(pixels)[:, 0]
        shifts[:, 2:] = _likeliest(shifts[:, 2:], parallax)
    return shifts


def _from_view_to_view(plane: Midplane) -> np.ndarray:
    """A first guess at the shifts (y or x, view), from the peak of each view's correlation with the next."""
    detail = plane.views(np.zeros(plane.slopes.shape))[0]
    reach = np.ceil(MOST_MOTION_MM / plane.sample_mm).astype(int) + 1
    size = (plane.shape + 2 * reach).tolist()
    spectra = torch.fft.rfft2(detail, size)
    matches = torch.fft.irfft2(spectra[1:] * spectra[:-1].conj(), size).roll(reach.tolist(), (1, 2))
    steps = np.zeros((len(detail), 2))
    for step, match in zip(steps[1:], matches[:, : 2 * reach[0] + 1, : 2 * reach[1] + 1].numpy(), strict=True):
        row, col = np.add(np.unravel_index(match[1:-1, 1:-1].argmax(), tuple(2 * reach - 1)), 1)
        before, peak, after = np.array([match[row - 1 : row + 2, col], match[row, col - 1 : col + 2]]).T
        if peak[0] > 0:  # a parabola's vertex
            step[:] = (row, col) - reach + ((after - before) / (4 * peak - 2 * (before + after) + 1e-30)).clip(-1, 1)
    steps *= plane.sample_mm
    shifts = (steps * (np.abs(steps) > _LEAST_JUMP_MM)).cumsum(0)
    return np.asarray(shifts - shifts.mean(0)).T


def _settled(
    likelihood: Likelihood, shifts: np.ndarray, tolerance_mm: float, *, local: bool
) -> tuple[list[Patches], np.ndarray, np.ndarray]:
    """Fisher scoring from shifts (y or x, view). It gives the last problems, and the shifts and field after them."""
    plane = likelihood.plane
    field = shifts[..., None, None] + np.zeros(plane.slopes.shape)
    along_depth = np.outer(plane.parallax, plane.parallax) / (plane.parallax @ plane.parallax)
    for step in range(_MOST_STEPS):
        problems = [Patches(plane, axis, each, field[axis], local=local) for axis, each in enumerate(likelihood(field))]
        found = [problem.displacement(_WORTH_FOLLOWING, keep_whole=True) for problem in problems]
        found[1].courses_mm[:, 0] += problems[1].depth_mm
        change = (fields := np.stack([each.field_mm for each in found])) - field
        change[1] -= 0.9 * np.tensordot(along_depth, change[1], 1)  # the depth need not be exact
        field = fields
        if change.std(1)[:, problems[0].weight > 0.05].max(initial=0) < tolerance_mm:
            break
        if local and step == _STEPS_TO_CERTAINTY and not _is_certain(problems):
            break
    return problems, np.stack([each.courses_mm[:, 0] for each in found]), field


def _is_certain(problems: list[Patches]) -> bool:
    return any(problem.displacement(_CERTAIN, keep_whole=False).courses_mm.any() for problem in problems)


def _pulls_back(likelihood: Likelihood, field: np.ndarray, local: np.ndarray) -> bool:
    """Whether the score resists an exaggeration of the field's local part about as much as the model expects.

    Where the views hold less information than the model thinks, scoring wanders off and grows ever more certain.
    """
    extra, pull, expected = 0.3 * local, 0.0, 0.0
    for step, near, far in zip(extra, likelihood(field), likelihood(field + extra), strict=True):
        pull += ((near.score - far.score) * step).sum()
        expected += (np.tensordot(near.information, step, 1) * step * near.weight).sum()
    return bool(pull > _LEAST_PULL * expected)


def _likeliest(courses: np.ndarray, parallax: np.ndarray) -> np.ndarray:
    """Of the motions (view, patch) that the data cannot tell apart, the likeliest.

    They differ by a constant, and by a multiple of the parallax, which equals a change of depth. Tissue that lies still
    between most views is taken to be at rest there. Otherwise the smallest motion is chosen.
    """
    per_step = np.diff(parallax)[:, None]
    rates = np.diff(courses, axis=0) * per_step / (per_step**2).clip(min=1e-12)
    at_rest = courses - np.outer(parallax, np.median(rates, axis=0))
    jumps = np.abs(np.diff(at_rest, axis=0))
    for course, is_jump in zip(at_rest.T, (jumps > 0.3 * jumps.max(0)).T, strict=True):
        # A straight line through all the rests is more exact than the median of single steps.
        rests = np.equal.outer(numbers := np.cumsum([0, *is_jump]), np.unique(numbers))
        course -= parallax * np.linalg.lstsq(np.column_stack([parallax, rests]), course)[0][0]
    smallest = courses - courses.mean(0) - np.outer(parallax, parallax @ courses) / max(parallax @ parallax, 1e-12)
    is_jerk = np.quantile(jumps, 0.6, axis=0) < 0.2 * jumps.max(0)
    return np.where(is_jerk, at_rest - np.median(at_rest, axis=0), smallest)
