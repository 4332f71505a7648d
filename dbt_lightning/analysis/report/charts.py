"""The report's plots. A method has the same colour in all of them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from dbt_lightning.analysis.comparison.results import Comparison, diameter_mm
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.statistics import Interval, bland_altman
from dbt_lightning.analysis.report.examples import Shown
from dbt_lightning.analysis.report.page import plain

Curves = Mapping[str, Mapping[str, tuple[Sequence[float], Sequence[float]]]]

KINDS = {"calcification": "Calcifications", "mass": "Masses"}
_MOST_POINTS = 1500
_LONGEST_TICK = 18  # letters, beyond which methods are numbered and named in a legend


def panels(count: int, width: float = 5.2, most_columns: int = 2) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(width * columns, 3.1 * rows), dpi=110, layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


def colour(number: int) -> tuple[float, float, float, float]:
    """Matplotlib's usual ten, and then their paler kin."""
    return colormaps["tab20"]((2 * number + number // 10) % 20)


def _colour(comparison: Comparison, method: str) -> tuple[float, float, float, float]:
    return colour(comparison.methods.index(method))


def legend(figure: Figure, lines: Mapping[str, Artist]) -> None:
    """Under the panels, where it covers no data. The figure grows to hold it."""
    names = list(map(plain, lines))  # given outright, since Matplotlib would drop one that starts with an underscore
    width, height = figure.get_size_inches()
    longest = max(len(line) for name in names for line in name.split("\n"))
    columns = min(max(int(width / (0.075 * longest + 0.7)), 1), len(names))
    figure.set_figheight(height + 0.2 * sum(name.count("\n") + 1 for name in names) / columns + 0.2)
    figure.legend(list(lines.values()), names, loc="outside lower center", ncols=columns, fontsize=9, frameon=False)


def _method_legend(figure: Figure, comparison: Comparison) -> None:
    legend(figure, {name: Line2D([], [], color=_colour(comparison, name)) for name in comparison.methods})


def training_curves(curves: Curves) -> Figure:
    figure, axes = panels(len(curves))
    names = list(dict.fromkeys(name for lines in curves.values() for name in lines))
    for panel, (title, lines) in zip(axes, curves.items(), strict=True):
        for name, (steps, values) in lines.items():
            stride = len(steps) // _MOST_POINTS + 1
            panel.plot(
                steps[::stride],
                values[::stride],
                color=colour(names.index(name)),
                marker="." * (len(steps) < 30),
                linewidth=1.2,
            )
        heights = np.concatenate([np.asarray(values, float) for _, values in lines.values()])
        heights = heights[np.isfinite(heights)]
        if len(heights) and heights.min() > 0 and heights.max() > 8 * heights.min():
            panel.set_yscale("log")
        panel.set(title=plain(title), xlabel="step")
    legend(figure, {name: Line2D([], [], color=colour(number)) for number, name in enumerate(names)})
    return figure


def line_profiles(example: Shown, comparison: Comparison) -> Figure:
    figure, axes = panels(2)
    for panel, axis in zip(axes, (2, 0), strict=True):
        reach = 60 if axis == 2 else example.grid.shape[0]
        part = slice(max(example.at[axis] - reach, 0), example.at[axis] + reach + 1)
        line = tuple(part if other == axis else index for other, index in enumerate(example.at))
        for name, volume in example.volumes.items():
            method = name if name in comparison.notes else name.removesuffix(" (rescaled)")
            color = _colour(comparison, method) if method in comparison.notes else "black"
            panel.plot(example.grid.axis_mm(axis)[part], volume[line].numpy(), color=color, linewidth=1.1)
        panel.set(xlabel=f"{'zyx'[axis]} (mm)", ylabel="attenuation (1/mm)" if example.absolute else "arbitrary units")
    legend(figure, dict(zip(example.volumes, axes[0].lines, strict=True)))
    return figure


def asf_curves(comparison: Comparison) -> Figure | None:
    """Each method's median over the lesions of a kind, as far as at least half of them reach."""
    curves: dict[str, dict[str, list[tuple[np.ndarray, np.ndarray]]]] = {}
    for row in comparison.rows:
        if row.lesion and row.asf:
            curves.setdefault(row.lesion.kind, {}).setdefault(row.method, []).append(row.asf)
    if not curves:
        return None
    figure, axes = panels(len(curves))
    for panel, (kind, methods) in zip(axes, sorted(curves.items()), strict=True):
        for method, found in methods.items():
            depths = np.unique(np.concatenate([depths for depths, _ in found]).round(6))
            depths = depths[np.abs(depths) <= 25]
            values = np.array([np.interp(depths, z.round(6), asf, left=np.nan, right=np.nan) for z, asf in found])
            reached = np.isfinite(values).mean(0) >= 0.5
            panel.plot(depths[reached], np.nanmedian(values[:, reached], 0), color=_colour(comparison, method))
        panel.axhline(0.5, color="grey", linestyle=":")
        panel.set(title=KINDS[kind], xlabel="distance from the focal slice (mm)", ylabel="ASF")
    _method_legend(figure, comparison)
    return figure


def box_plots(comparison: Comparison, measures: Sequence[str]) -> Figure | None:
    methods = comparison.ranking()[1]
    values = {key: [comparison.table(key, [method])[:, 0] for method in methods] for key in measures}
    values = {key: columns for key, columns in values.items() if max(map(len, columns)) > 1}
    if not values:
        return None
    figure, axes = panels(len(values), max(2.8, 0.5 * len(methods)), 4 if len(methods) <= 6 else 2)
    has_room = max(map(len, methods)) <= _LONGEST_TICK
    if not has_room:
        lines = (Line2D([], [], color=_colour(comparison, name)) for name in methods)
        legend(figure, {f"{n}: {name}": line for n, (name, line) in enumerate(zip(methods, lines, strict=True), 1)})
    for panel, (key, columns) in zip(axes, values.items(), strict=True):
        panel.boxplot(columns, showfliers=False, widths=0.55, medianprops={"color": "black"})
        for place, (method, column) in enumerate(zip(methods, columns, strict=True), 1):
            beside = place + np.linspace(-0.15, 0.15, len(column))
            panel.plot(beside, column, ".", color=_colour(comparison, method), alpha=0.75)
        if has_room:
            panel.set_xticks(range(1, len(methods) + 1), map(plain, methods), rotation=35, ha="right")
        panel.set_title(MEASURES[key].heading, size=10)
        if MEASURES[key].style.endswith("%"):
            panel.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def recovery_by_size(comparison: Comparison) -> Figure | None:
    points: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for row in comparison.rows:
        if row.lesion and np.isfinite(share := row.values.get(f"{row.lesion.kind}_recovered_percent", np.nan)):
            points.setdefault(row.lesion.kind, {}).setdefault(row.method, []).append((diameter_mm(row.lesion), share))
    if not points:
        return None
    figure, axes = panels(len(points))
    for panel, (kind, methods) in zip(axes, sorted(points.items()), strict=True):
        for method, found in methods.items():
            panel.plot(*np.transpose(found), ".", color=_colour(comparison, method), alpha=0.75)
        panel.axhline(100, color="grey", linestyle=":")
        panel.set(title=KINDS[kind], xlabel="diameter (mm)", ylabel="contrast recovered (%)")
    _method_legend(figure, comparison)
    return figure


def bland_altman_plots(comparison: Comparison, measure: str, error: str) -> Figure | None:
    """Each subject's `error` against the mean of the measured and the true value."""
    methods = [method for method in comparison.ranking()[1] if len(comparison.table(error, [method]))]
    if not methods:
        return None
    figure, axes = panels(len(methods), 3.6, 3)
    for panel, method in zip(axes, methods, strict=True):
        found, errors = comparison.together(method, [measure, error]).T
        true = found / (1 + errors / 100) if MEASURES[error].unit == "%" else found - errors
        panel.plot((found + true) / 2, errors, "o", color=_colour(comparison, method), markersize=4)
        agreement = bland_altman(errors)
        for level, style in ((agreement.bias.mean, "-"), (agreement.lower_limit, "--"), (agreement.upper_limit, "--")):
            if np.isfinite(level):
                panel.axhline(level, color="grey", linestyle=style)
        panel.locator_params(axis="x", nbins=4)
        panel.set(title=plain(method, 30), xlabel=MEASURES[measure].heading, ylabel=MEASURES[error].heading)
    return figure


def forest_plot(differences: Mapping[str, Interval], axis_label: str) -> Figure:
    """Each difference with its interval, from the top down."""
    names = [plain(name, 30) for name in differences]
    figure, (panel,) = panels(1, 5.8)
    figure.set_figheight(1.0 + len(names) * (0.12 + 0.16 * max(name.count("\n") + 1 for name in names)))
    for place, found in enumerate(differences.values()):
        panel.plot([found.low, found.high], [place] * 2, color=colour(0))
        panel.plot(found.mean, place, "o", color=colour(0))
    panel.axvline(0, color="black", linewidth=0.8)
    panel.set_yticks(range(len(names)), names)
    panel.set(xlabel=plain(axis_label, 45), ylim=(len(names) - 0.5, -0.5))
    return figure
