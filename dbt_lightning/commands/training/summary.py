"""The end of a sweep: who won, as summary.csv, as a table for a paper, and as a page."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from urllib.parse import quote

from matplotlib.figure import Figure

from dbt_lightning._files import write_text
from dbt_lightning.analysis.measures.catalog import MEASURES, or_none
from dbt_lightning.analysis.report import charts
from dbt_lightning.analysis.report.page import Html, html_figure, html_image, html_page, html_table, plain, tag
from dbt_lightning.commands.training.standings import Standings
from dbt_lightning.commands.training.swept import SweptJob, jobs_in, labels, rounded
from dbt_lightning.config import Node
from dbt_lightning.studies.tables import print_table, write_csv, write_for_papers

log = logging.getLogger(__name__)

_TEST_MEASURES = ("psnr_db", "interior_psnr_db", "ssim")
_RANKING = "Jobs are ranked by validation PSNR, and only among those with the same cases, which share a letter."
_TABLE = (
    "The scores after the validation PSNR are means over the test cases, with 95% intervals in brackets. Differences "
    "are paired, and p has Bonferroni's correction for the number of rows. Each job's report says how the "
    "baselines were tuned."
)
_MOST_LINES = 12


def summarise(folder: Path) -> dict[str, Node]:
    """Write the summary of every job in the folder, and return their states by name."""
    if not (jobs := jobs_in(folder)):
        return {}
    keys = list(dict.fromkeys(key for job in jobs for key in job.swept))
    groups, others = _by_cases(jobs), [job for job in jobs if not job.is_finished]
    rows = [row for letter, group in groups.items() for row in _rows(group, letter, keys)]
    rows += [_row(job, keys) for job in others]
    write_csv(folder / "summary.csv", rows)
    _print(rows, keys, f"Sweep {folder.name}")

    sections: dict[str, object] = {}
    table: list[dict[str, str]] = []
    for heading, group in zip(_headings(groups), groups.values(), strict=True):
        cells = group.rows()
        table += [{"Cases": heading} | row if len(groups) > 1 else row for row in cells.values()]
        sections[heading] = _section(group, cells)
        log.info("\n".join(["", f"{heading}:", *group.findings()]))
    if table:
        write_for_papers(folder / "table", table)
    if others:
        failures = [
            {"Job": job.name, "Status": job.state.get("status"), "Why": job.state.get("error") or ""} for job in others
        ]
        sections["Jobs that did not finish"] = html_table(failures)
    if plots := [html_figure(figure) for key in keys if (figure := _plot(groups, key))]:
        sections["Score against each key"] = tag("div", *plots, class_="gallery")
    if pictures := [
        _picture(job) for group in groups.values() for job in group.jobs if (job.path / "slices.png").is_file()
    ]:
        sections["The first test case"] = pictures
    notes = [_RANKING] * (len(groups) > 1)
    write_text(folder / "summary.html", html_page(f"Sweep {folder.name}", sections, notes=notes))
    log.info(f"\n{_RANKING}\nWrote {folder / 'summary.html'}, summary.csv{', table.md and table.tex' * bool(table)}.")
    return {job.path.name: job.state for job in jobs}


def _by_cases(jobs: Sequence[SweptJob]) -> dict[str, Standings]:
    alike: dict[str, list[SweptJob]] = {}
    for job in (job for job in jobs if job.is_finished):
        alike.setdefault(job.state.get("cases") or "", []).append(job)
    return {f"{chr(ord('A') + n % 26)}{n // 26 or ''}": Standings(group) for n, group in enumerate(alike.values())}


def _headings(groups: Mapping[str, Standings]) -> list[str]:
    """Each group's letter, with the settings that its jobs share and the others' do not."""
    if len(groups) == 1:
        return ["Results"]
    shared = [
        {
            key: value
            for key, value in group.jobs[0].swept.items()
            if all(job.swept.get(key) == value for job in group.jobs)
        }
        for group in groups.values()
    ]
    return [
        f"Cases {letter}" + f" ({label})" * bool(label) for letter, label in zip(groups, labels(shared), strict=True)
    ]


def _row(job: SweptJob, keys: Sequence[str]) -> Node:
    return {
        "rank": None,
        "cases": None,
        **{key: job.swept.get(key) for key in keys},
        "val_psnr_db": job.state.get("val_psnr_db") if job.is_finished else None,
        **{f"test_{measure}": None for measure in _TEST_MEASURES},
        "status": job.state.get("status"),
        "folder": job.path.name,
        "error": job.state.get("error"),
        "parameters": job.state.get("parameters"),
    }


def _rows(group: Standings, letter: str, keys: Sequence[str]) -> list[Node]:
    rows = []
    for rank, job in enumerate(group.jobs, 1):
        row = _row(job, keys) | {f"test_{key}": or_none(group.comparison.mean(key, job.name)) for key in _TEST_MEASURES}
        row |= {"cases": letter, "rank": None if row["val_psnr_db"] is None else rank}
        if test := group.against_baseline(job.name):
            figures = map(or_none, (*test.difference[:3], test.p_bonferroni))
            row["best_baseline"] = group.baselines[0]
            row |= zip(("difference", "ci_low", "ci_high", "p_bonferroni"), figures, strict=True)
        rows.append(row)
    return rows


def _print(rows: Sequence[Node], keys: Sequence[str], title: str) -> None:
    shown = ["rank", "cases", *keys, "val_psnr_db", "test_psnr_db", "status"]
    cells = [{key: "" if row[key] is None else row[key] for key in shown} for row in rows]
    for key in keys:
        for row, text in zip(cells, rounded([row[key] for row in cells]), strict=True):
            row[key] = text
    print_table(cells, title)


def _link(job: SweptJob, text: str) -> Html:
    return tag("a", text, href=f"./{quote(job.path.name, errors='replace')}/report.html")


def _section(group: Standings, cells: Mapping[str, Mapping[str, str]]) -> list[object]:
    links = {job.name: _link(job, job.name) for job in group.jobs}
    table = html_table([{**row, "Method": links.get(name, row["Method"])} for name, row in cells.items()])
    content: list[object] = [*group.findings(), table, tag("p", _TABLE, class_="muted")]
    if group.measure and group.tested:
        measure, best, plots = MEASURES[group.measure], group.tested[0], []
        for rival, names in ((group.baselines[:1], group.tested), ([best], group.tested[1:])):
            if rival and names:
                differences = {name: group.test(name, rival[0]).difference for name in names}
                figure = charts.forest_plot(differences, f"{measure.heading}, as a difference from {rival[0]}")
                plots.append(html_figure(figure))
        content.append(tag("div", *plots, class_="gallery"))
    return content


def _picture(job: SweptJob) -> Html:
    caption = ", ".join(f"{key}={rounded([value])[0]}" for key, value in job.swept.items()) or job.name
    return html_image((job.path / "slices.png").read_bytes(), "png", _link(job, caption))


def _plot(groups: Mapping[str, Standings], key: str) -> Figure | None:
    """The validation PSNR against one key, with a line for each combination of the others, if those are few."""
    scored = [(letter, job) for letter, group in groups.items() for job in group.jobs if job.state.get("val_psnr_db")]
    texts = rounded([job.swept.get(key, "default") for _, job in scored])
    if len(values := sorted(set(texts))) < 2:
        return None
    figure, (panel,) = charts.panels(1, 5.8)
    try:
        places = {text: float(text) for text in values}
        is_wide = 0 < 10 * min(places.values()) <= max(places.values())
        panel.set_xscale("log" if is_wide else "linear")
        if len(values) <= 5:
            panel.set_xticks(list(places.values()), values, rotation=30, ha="right")
            panel.minorticks_off()
    except ValueError:
        places = {text: number for number, text in enumerate(values)}
        panel.set_xticks(range(len(values)), [plain(text, 24) for text in values], rotation=30, ha="right")
        panel.set_xlim(-0.5, len(values) - 0.5)
    names = labels([{other: value for other, value in job.swept.items() if other != key} for _, job in scored])
    is_grid = len(set(names)) <= min(_MOST_LINES, len(names) - 1)
    lines: dict[str, list[tuple[float, float]]] = {}
    for name, text, (letter, job) in zip(names, texts, scored, strict=True):
        lines.setdefault(name if is_grid else f"cases {letter}", []).append((places[text], job.state["val_psnr_db"]))
    for number, points in enumerate(lines.values()):
        panel.plot(*zip(*sorted(points), strict=True), "o-" if is_grid else "o", color=charts.colour(number))
    panel.set(xlabel=plain(key), ylabel="validation PSNR (dB)")
    if len(lines) > 1:
        charts.legend(figure, dict(zip(lines, panel.lines, strict=True)))
    return figure
