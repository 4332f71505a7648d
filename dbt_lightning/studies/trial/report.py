"""A trial's page: its figures, ROC and FROC curves, and crops of what was found, missed and imagined."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from dbt_lightning.analysis.report.page import Html, html_figure, html_page, html_table
from dbt_lightning.studies.results import interval_table
from dbt_lightning.studies.trial.figures import EVERY, MEASURES, Figures

_CROPS = 4  # of each kind, for each arm


def page(figures: Figures, notes: Sequence[str], settings: Sequence[str]) -> Html:
    found = f"Specks are counted at {figures.false_per_breast:g} false ones a breast. The limit is the same reader's"
    about = f"Figures have their 95% intervals over breasts. {found} share when it is told the true background."
    differences = [
        {
            "Measure": MEASURES[str(row["measure"])].title,
            "Arm": row["arm"],
            "Compared with": row["versus"],
            "Difference": row["difference"],
            "95% interval from": row["ci_low"],
            "to": row["ci_high"],
            "Breasts that would settle it": row["breasts_to_settle"],
        }
        for row in figures.difference_rows()
        if row["group"] == EVERY
    ]
    groups = dict.fromkeys(group for _, group in figures.shares)
    tables = {group: html_table(interval_table("Arm", figures.intervals(group), MEASURES)) for group in groups}
    paired = ["A positive difference means that the first arm is better.", html_table(differences)]
    sections = {
        "Figures": [about, tables.pop(EVERY)],
        "Curves": html_figure(curves(figures), "The dotted lines are the limits."),
        "Paired differences": paired if differences else "There is only one arm.",
        "By density and lesion size": [part for titled in tables.items() for part in titled],
        "Lesions up close": [html_figure(crops(figures, name), name, photo=True) for name in figures.arms],
        "How it was set up": list(settings),
    }
    return html_page("Virtual clinical trial", sections, notes=notes)


def curves(figures: Figures) -> Figure:
    figure = Figure(figsize=(12.5, 4.4), layout="constrained")
    *rocs, froc = panels = figure.subplots(1, 2 + bool(len(figures.sizes["speck"])))
    rates = np.geomspace(0.5, 50, 40)
    for number, name in enumerate(figures.arms):
        color = f"C{number % 10}"
        for panel, kind in zip(panels, ("mass", "cluster"), strict=False):
            absent, present = figures.observers[name, kind].scores.reshape(2, -1)
            thresholds = np.concatenate([[np.inf], np.sort(np.concatenate([absent, present]))[::-1]])
            shares = (1 - np.searchsorted(np.sort(each), thresholds) / len(each) for each in (absent, present))
            panel.plot(*shares, color=color, label=name.replace("$", r"\$"))
            panel.set(title=f"ROC for {len(absent)} {kind} sites", xlabel="false positive share", ylabel="sensitivity")
        for limit in (False, True) if len(rocs) == 2 else ():
            search = figures.search(name, limit=limit)
            found = [np.mean(search.scores > search.threshold(rate)) for rate in rates]
            froc.semilogx(rates, found, ":" if limit else "-", color=color)
            froc.set(title=f"FROC for {len(search.scores)} specks", xlabel="false specks a breast", ylim=(0, 1.02))
    panels[0].legend(fontsize="small", loc="lower right")
    return figure


def crops(figures: Figures, name: str) -> Figure:
    """The masses with the highest and the lowest scores, typical found and missed specks, and the worst false marks."""

    def pictures(state: str, reading: str) -> np.ndarray:
        return np.concatenate([each for each in figures.readings(name, state, reading) if len(each)])

    def spread(images: np.ndarray) -> np.ndarray:
        return images[np.unique(np.linspace(0, len(images) - 1, _CROPS).astype(int))] if len(images) else images

    scores = figures.observers[name, "mass"].scores.reshape(2, -1)
    masses, empty = pictures("present", "mass_crops")[np.argsort(-scores[1])], pictures("absent", "mass_crops")
    rows = [
        {
            "Clearest masses": masses[:_CROPS],
            "Faintest masses": masses[-_CROPS:],
            "Most like a mass, with none": empty[np.argsort(-scores[0])[:_CROPS]],
        }
    ]
    if len(figures.sizes["speck"]):
        search = figures.search(name)
        order, threshold = np.argsort(-search.scores), search.threshold(figures.false_per_breast)
        specks, is_found = pictures("present", "spot_crops")[order], search.scores[order] > threshold
        pairs = zip(*(figures.readings(name, "absent", key) for key in ("spots", "spot_crops")), strict=True)
        false_scores = np.concatenate([each[: len(images)] for each, images in pairs])
        false = pictures("absent", "spot_crops")[np.argsort(-false_scores)[:_CROPS]]
        rows.append(
            {
                "Found specks": spread(specks[is_found]),
                "Missed specks": spread(specks[~is_found]),
                "False specks": false,
            }
        )
    figure = Figure(figsize=(12.5, 1.45 * len(rows)), layout="constrained")
    for panels, row in zip(figure.subplots(len(rows), 3, squeeze=False), rows, strict=True):
        # Each crop is shown about its own median, and a row shares one window width.
        shown = {
            title: images - np.median(images, (1, 2), keepdims=True) for title, images in row.items() if len(images)
        }
        white = float(np.percentile(np.concatenate(list(shown.values())), 99.8)) or 1.0
        for panel, title in zip(panels, row, strict=True):
            panel.set_title(title + ": none" * (title not in shown), fontsize="medium")
            panel.set_axis_off()
            if title in shown:
                strip = np.hstack(np.pad(shown[title], ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).tolist())
                panel.imshow(strip, cmap="gray", vmin=-0.7 * white, vmax=white, origin="lower")
    return figure
