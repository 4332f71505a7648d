"""A trial's page: which arm is ahead, the figures, ROC and FROC curves, and the same lesions in every arm."""

from collections.abc import Sequence

import numpy as np
import scipy
from matplotlib.figure import Figure

from dbt_lightning.analysis.report import charts, verdicts
from dbt_lightning.analysis.report.crops import MOST_COLUMNS, Crop, crops_figure, spread
from dbt_lightning.analysis.report.page import Html, html_figure, html_page, html_table, tag
from dbt_lightning.studies.results import interval_table
from dbt_lightning.studies.trial.breasts import MASS_WINDOW
from dbt_lightning.studies.trial.figures import COMPARED, EVERY, MEASURES, Figures
from dbt_lightning.studies.trial.reading import CLUSTER_CROP_MM, SPECK_CROP_MM

_RING_MM = 0.5  # the radius of the mark around a speck


def page(figures: Figures, notes: Sequence[str], settings: Sequence[str]) -> Html:
    found = f"Specks are counted at {figures.false_per_breast:g} false ones a breast. The limit is the same reader's"
    about = f"Figures have their 95% intervals over breasts. {found} share when it is told the true background."
    groups = dict.fromkeys(group for _, group in figures.shares)
    tables = {group: html_table(interval_table("Arm", figures.intervals(group), MEASURES)) for group in groups}
    sections = {
        "Which arm is ahead": findings(figures),
        "Figures": [about, tables.pop(EVERY)],
        "Curves": html_figure(curves(figures), "The dotted lines are the limits."),
        "Every pair of arms": _pairs(figures),
        "Lesions up close": _galleries(figures),
        "By density and lesion size": [part for name, table in tables.items() for part in (tag("h3", name), table)],
        "How it was set up": list(settings),
    }
    return html_page("Virtual clinical trial", {title: part for title, part in sections.items() if part}, notes=notes)


def findings(figures: Figures) -> list[str]:
    """For each measure, the highest arm against the next, and the arms that it is significantly above."""
    said = []
    for measure in (each for each in COMPARED if figures.tests(each)):
        shares, tests = figures.shares[measure, EVERY], figures.tests(measure)
        best, second = sorted(shares, key=lambda name: -np.nan_to_num(shares[name].value))[:2]
        pair = (best, second) if (best, second) in tests else (second, best)
        said.append(verdicts.verdict(MEASURES[measure], *pair, tests[pair]))
        ordered = (verdicts.higher_first(*pair, test) for pair, test in tests.items() if verdicts.is_significant(test))
        beaten = [verdicts.quoted(lower) for higher, lower, _ in ordered if higher == best]
        if len(shares) > 2:
            said[-1] += f" The highest arm is significantly above {', '.join(beaten) or 'none of the others'}."
    return said + verdicts.caution(len(figures.density), "breasts")


def _pairs(figures: Figures) -> list[object]:
    content: list[object] = []
    has_enough = len(figures.density) >= verdicts.FEW
    for key in (each for each in COMPARED if figures.tests(each)):
        rows, shares = [], figures.shares[key, EVERY]
        for pair, unordered in figures.tests(key).items():
            higher, lower, test = verdicts.higher_first(*pair, unordered)
            is_significant = verdicts.is_significant(test)
            row = {
                "Higher arm": higher,
                "Lower arm": lower,
                "By (95% interval)": MEASURES[key].with_interval(*test.difference[:3]),
                "Corrected p": verdicts.p_text(test.p_bonferroni),
                "Significant": "yes" if is_significant else "no",
            }
            if has_enough and not is_significant and (needed := shares[higher].breasts_to_settle(shares[lower])):
                row["Breasts to show it, if it is real"] = f"{needed:,}"
            rows.append(row)
        content += [tag("h3", MEASURES[key].title), html_table(rows)]
    about = (
        "Each difference is taken on the same breasts. Its p has Bonferroni's correction for the pairs of arms, and "
        "its interval has none, so an interval without zero may still not be significant."
    )
    return [about, *content] if content else []


def curves(figures: Figures) -> Figure:
    has_specks = bool(len(figures.sizes["speck"]))
    figure, panels = charts.panels(2 + has_specks, 3.8, 3)
    rates = np.geomspace(0.5, 50, 40)
    for number, name in enumerate(figures.arms):
        color = charts.colour(number)
        for panel, kind in zip(panels, ("mass", "cluster"), strict=False):
            absent, present = figures.observers[name, kind].scores.reshape(2, -1)
            thresholds = np.concatenate([[np.inf], np.sort(np.concatenate([absent, present]))[::-1]])
            shares = (1 - np.searchsorted(np.sort(each), thresholds) / len(each) for each in (absent, present))
            panel.plot(*shares, color=color)
            panel.set(title=f"ROC for {len(absent)} {kind} sites", xlabel="false positive share", ylabel="sensitivity")
        for limit in (False, True) if has_specks else ():
            search = figures.search(name, limit=limit)
            found = [np.mean(search.scores > search.threshold(rate)) for rate in rates]
            panels[2].semilogx(rates, found, ":" if limit else "-", color=color)
            title = f"FROC for {len(search.scores)} specks"
            panels[2].set(title=title, xlabel="false specks a breast", ylim=(-0.05, 1.05))
    charts.legend(figure, dict(zip(figures.arms, panels[0].lines, strict=True)))
    return figure


def _galleries(figures: Figures) -> list[object]:
    order = "from the clearest to the faintest over all arms"
    made = {
        "Masses": (_lesions(figures, "mass"), f"The same in every arm, {order}."),
        "Clusters": (_lesions(figures, "cluster"), f"The maximum over the slices of their specks, {order}."),
        "Single specks": (_lesions(figures, "speck"), f"The same in every arm, {order}."),
        "False masses": (_false_masses(figures), "Each arm's own sites that look most like a mass, and have none."),
        "False specks": (_false_specks(figures), "Each arm's own strongest marks where there is no speck."),
    }
    content: list[object] = [
        "A ring marks each lesion. A crop is shown about its median, and a row has one window width."
    ]
    for title, (figure, caption) in made.items():
        content += [tag("h3", title), html_figure(figure, caption, photo=True)] if figure else []
    return content


def _joined(figures: Figures, name: str, state: str, reading: str) -> np.ndarray:
    found = [each for each in figures.readings(name, state, reading) if len(each)]
    return np.concatenate(found) if found else np.zeros(0)


def _mass_crop(pixels: np.ndarray, diameter_mm: float) -> Crop:
    return Crop(pixels, MASS_WINDOW * diameter_mm, 0.7 * diameter_mm)


def _lesions(figures: Figures, kind: str) -> Figure | None:
    sizes, rows, ranks = figures.sizes[kind], {}, []
    for name in figures.arms:
        images = _joined(figures, name, "present", f"{'spot' if kind == 'speck' else kind}_crops")
        if not len(images):
            return None
        if kind == "speck":
            search = figures.search(name)
            remarks = np.where(search.scores > search.threshold(figures.false_per_breast), "found", "missed")
            rows[name] = [Crop(i, SPECK_CROP_MM, _RING_MM, remark=r) for i, r in zip(images, remarks, strict=True)]
        elif kind == "cluster":
            marks = _joined(figures, name, "present", "cluster_marks")
            rows[name] = [Crop(i, CLUSTER_CROP_MM, _RING_MM, m) for i, m in zip(images, marks, strict=True)]
        else:
            rows[name] = list(map(_mass_crop, images, sizes))
        scores = search.scores if kind == "speck" else figures.observers[name, kind].scores.reshape(2, -1)[1]
        ranks.append(scipy.stats.rankdata(scores))
    chosen = spread(np.argsort(-np.mean(ranks, 0)).tolist())
    titles = [f"{sizes[n]:.2g} mm, breast {figures.owners[kind][n] + 1}" for n in chosen]
    return crops_figure({name: [crops[n] for n in chosen] for name, crops in rows.items()}, titles)


def _false_masses(figures: Figures) -> Figure:
    rows, sizes = {}, figures.sizes["mass"]
    for name in figures.arms:
        images, scores = _joined(figures, name, "absent", "mass_crops"), figures.observers[name, "mass"].scores
        rows[name] = [_mass_crop(images[n], sizes[n]) for n in np.argsort(-scores[: len(sizes)])[: MOST_COLUMNS // 2]]
    return crops_figure(rows, [""] * max(map(len, rows.values())))


def _false_specks(figures: Figures) -> Figure | None:
    rows = {}
    for name in figures.arms:
        pairs = zip(*(figures.readings(name, "absent", key) for key in ("spots", "spot_crops")), strict=True)
        order = np.argsort(-np.concatenate([scores[: len(images)] for scores, images in pairs]))[: MOST_COLUMNS // 2]
        rows[name] = [Crop(i, SPECK_CROP_MM, _RING_MM) for i in _joined(figures, name, "absent", "spot_crops")[order]]
    columns = max(map(len, rows.values()))
    return crops_figure(rows, [""] * columns) if columns else None
