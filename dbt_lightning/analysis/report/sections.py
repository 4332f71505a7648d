"""What the report says, section by section."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType

from matplotlib.figure import Figure

from dbt_lightning.analysis.comparison import summaries
from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.measures.catalog import GROUPS, MEASURES, why_undefined
from dbt_lightning.analysis.measures.statistics import Interval
from dbt_lightning.analysis.report import charts, verdicts
from dbt_lightning.analysis.report.examples import lesions_figure, scenes_of, shown
from dbt_lightning.analysis.report.page import Html, html_figure, html_page, html_table, tag
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.analysis.report.viewer import SCRIPT, viewer, write_page

_JUDGED = ("interior_psnr_db", "mass_sdnr", "calcification_d_prime")
_BOX_PLOTS = (
    *("psnr_db", "interior_psnr_db", "ssim", "residual", "mass_sdnr", "calcification_cnr", "calcification_fwhm_mm"),
    "calcification_d_prime",
)


def write_report(
    path: Path | str,
    comparison: Comparison,
    *,
    title: str,
    notes: Sequence[str] = (),
    curves: charts.Curves = MappingProxyType({}),
) -> None:
    """Write the page. `curves` is {chart title: {line name: (steps, values)}}, such as a run's loss."""
    examples = [shown(example, comparison.ranking()[1]) for example in comparison.examples]
    scenes = scenes_of(examples)
    curves = {chart: lines for chart, lines in curves.items() if any(len(steps) for steps, _ in lines.values())}
    sections: dict[str, list[object]] = {"Which is ahead": findings(comparison), "Ranking": _ranking(comparison)}
    if curves:
        sections["Training"] = _figure(charts.training_curves(curves), "")
    if examples:
        first = examples[0]
        through = f"{first.case}, through {first.place}."
        still = slices_figure(first.volumes, first.grid, first.at)
        sections["Side by side"] = [
            viewer(scenes),
            tag(
                "details", tag("summary", "As a figure to save"), html_figure(still, f"Slices of {through}", photo=True)
            ),
            html_figure(charts.line_profiles(first, comparison), f"Line profiles of {through}"),
        ]
        if comparison.detailed and (gallery := lesions_figure(examples)):
            about = "The same lesions by each method, in the slice of their centres. A column has one window width."
            sections["Lesions up close"] = [html_figure(gallery, about, photo=True)]
    sections |= {
        "Spread": _figure(
            charts.box_plots(comparison, _BOX_PLOTS), "A point is a subject. Boxes hold the median and the quartiles."
        ),
        "Spread in depth": _figure(
            charts.asf_curves(comparison), "The artifact spread function: the median over lesions. Narrower is better."
        ),
        "Erased and invented detail": _detail(comparison),
        "Agreement with the truth": _agreement(comparison),
        "Statistics": _statistics(comparison),
        "Undefined values": _undefined(comparison),
    }
    filled = {heading: content for heading, content in sections.items() if content}
    write_page(Path(path), html_page(title, filled, notes=notes, script=SCRIPT if scenes else ""), scenes)


def _figure(figure: Figure | None, caption: str) -> list[object]:
    return [html_figure(figure, caption)] if figure else []


def _number(value: float, style: str) -> object:
    return format(value, style) if math.isfinite(value) else value


def _estimate(key: str, interval: Interval, *, best: bool = False, flagged: bool = False) -> object:
    text = MEASURES[key].text
    if not math.isfinite(interval.mean):
        return interval.mean
    limits = [tag("small", f"{text(interval.low)} to {text(interval.high)}")] if interval.n > 1 else []
    return Html("".join([tag("b" if best else "span", text(interval.mean), "*" * flagged), *limits]))


def findings(comparison: Comparison) -> list[object]:
    """The best method against the next, in the measure that ranks them and in those of lesions."""
    said: list[object] = []
    for key in dict.fromkeys(filter(None, (comparison.ranking()[0], *_JUDGED))):
        means = {name: mean for name in comparison.methods if math.isfinite(mean := comparison.mean(key, name))}
        if len(means) > 1:
            best, second = sorted(means, key=means.__getitem__, reverse=MEASURES[key].better == "higher")[:2]
            said.append(verdicts.verdict(MEASURES[key], best, second, comparison.paired_test(key, best, second)))
    about = "Each sentence sets the best method against the next best."
    return [
        *said,
        tag("p", about, *(f" {text}" for text in verdicts.caution(comparison.subjects)), class_="muted"),
    ] * bool(said)


def _ranking(comparison: Comparison) -> list[object]:
    ranked_by, methods = comparison.ranking()
    order = f", ranked by {MEASURES[ranked_by].title}" if ranked_by else ""
    several = comparison.subjects > 1
    content: list[object] = [
        f"Means over {comparison.size()}{order}. The best of a column is bold. "
        + ("Under each is its 95% confidence interval." if several else "One subject gives no confidence interval.")
    ]
    starred = False
    for title, group in GROUPS.items():
        rows: list[dict[str, object]] = [{"Method": method} for method in methods]
        for key in (key for key in comparison.measures if key in group):
            intervals = [comparison.interval(key, method) for method in methods]
            means = [interval.mean for interval in intervals if math.isfinite(interval.mean)]
            best = (max if group[key].better == "higher" else min)(means) if group[key].better and means[1:] else None
            partials = [bool(i.n and comparison.reasons(key, m)) for m, i in zip(methods, intervals, strict=True)]
            if any(partials):  # means over different lesions have no best
                starred, best = True, None
            for row, partial, interval in zip(rows, partials, intervals, strict=True):
                row[group[key].heading] = _estimate(key, interval, best=interval.mean == best, flagged=partial)
        if len(rows[0]) > 1:
            content += [tag("h3", title)] * comparison.detailed + [html_table(rows)]
    if starred:
        content.append("* Leaves out cases or lesions where it is undefined: see the end of this page.")
    remarks = [tag("li", tag("b", name), f": {note}") for name in methods if (note := comparison.notes[name])]
    return content + [tag("ul", *remarks)] * bool(remarks)


def _detail(comparison: Comparison) -> list[object]:
    rows: dict[str, dict[str, object]] = {}
    for (kind, size), found in summaries.recovery_by_size(comparison).items():
        for method, (interval, count) in found.items():
            row = rows.setdefault(kind + size, {"Lesion": kind, "Diameter": size, "Count": count})
            row[f"{method} (%)"] = _estimate(f"{kind}_recovered_percent", interval)
    content: list[object] = []
    if rows:
        content += [
            "Each case was reconstructed with and without its lesions, under the same noise. The share of a lesion's "
            "contrast that lands in its own voxels is 100% for a perfect method, and 0% for one that erases it.",
            html_table(list(rows.values())),
            *_figure(charts.recovery_by_size(comparison), "A point is a lesion."),
        ]
    if "false_specks" in comparison.measures:
        content += [
            "False specks are spots that would pass for calcifications, in cases that have none.",
            html_table(summaries.speck_rows(comparison)),
        ]
    return content


def _agreement(comparison: Comparison) -> list[object]:
    content: list[object] = []
    found = summaries.agreements(comparison)
    rows = [
        {
            "Measure": MEASURES[error].heading,
            "Method": method,
            "Subjects": agreement.bias.n,
            "Bias": _estimate(error, agreement.bias),
            "Lower limit": _number(agreement.lower_limit, MEASURES[error].style),
            "Upper limit": _number(agreement.upper_limit, MEASURES[error].style),
        }
        for (error, method), agreement in found.items()
    ]
    if rows:
        content += ["Bland–Altman analysis: the mean error, and the 95% limits of agreement.", html_table(rows)]
    for error in dict.fromkeys(error for error, _ in found):
        figure = charts.bland_altman_plots(comparison, summaries.ERRORS[error], error)
        content += _figure(figure, f"{MEASURES[error].title}, against the mean of the measured and the true value.")
    return content


def _statistics(comparison: Comparison) -> list[object]:
    if len(comparison.methods) < 2:
        return []
    content: list[object] = [
        "The unit is the subject. Tests are two-tailed paired t-tests, with Bonferroni's correction for the pairs "
        "of methods within a measure."
    ]
    ranked_by = comparison.ranking()[0]
    for key in summaries.tested_measures(comparison):
        anova = comparison.anova(key)
        result = f"undefined, as {why}" if (why := why_undefined(anova.f)) else (
            f"F({anova.df_methods}, {anova.df_error}) = {anova.f:.4g}, {verdicts.p_equals(anova.p)}; with "
            f"Greenhouse and Geisser's correction, {verdicts.p_equals(anova.p_greenhouse_geisser)}"
        )  # fmt: skip
        parts = [tag("p", f"Repeated-measures ANOVA: {result}."), _paired(comparison, key, by_lesion=False)]
        if summaries.is_of_lesions(comparison, key):
            caution = "With each lesion as a unit. Lesions of one breast are related, so these p-values are optimistic."
            parts += [tag("p", caution), _paired(comparison, key, by_lesion=True)]
        opened: Mapping[str, str] = {"open": ""} if key == ranked_by else {}
        content.append(tag("details", tag("summary", MEASURES[key].heading), *parts, **opened))
    return content


def _paired(comparison: Comparison, key: str, by_lesion: bool) -> Html:
    tests = comparison.paired_tests(key, by_lesion=by_lesion)
    rows = [
        {
            "Higher": higher,
            "Lower": lower,
            "Lesions" if by_lesion else "Subjects": test.difference.n,
            "By": _estimate(key, test.difference),
            "t": _number(test.t, ".2f"),
            "p": verdicts.p_text(test.p),
            "Corrected p": verdicts.p_text(test.p_bonferroni),
        }
        | ({"Why undefined": why} if (why := why_undefined(test.p)) else {})
        for higher, lower, test in (verdicts.higher_first(*pair, test) for pair, test in tests.items())
    ]
    return html_table(rows) if rows else tag("p", "Paired tests are undefined, as under two methods have this measure.")


def _undefined(comparison: Comparison) -> list[object]:
    titles: dict[tuple[str, str, int], list[str]] = {}
    for method in comparison.ranking()[1]:
        for key in comparison.measures:
            for reason, count in comparison.reasons(key, method).items():
                titles.setdefault((method, reason, count), []).append(MEASURES[key].title)
    rows = [
        {"Method": method, "Measures": ", ".join(names), "Cases or lesions": count, "Reason": reason}
        for (method, reason, count), names in titles.items()
    ]
    return [html_table(rows)] if rows else []
