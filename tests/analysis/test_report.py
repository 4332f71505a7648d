import html
import re

import pytest
import torch

from dbt_lightning.analysis.comparison.results import Comparison, Example, Row
from dbt_lightning.analysis.measures.catalog import Undefined
from dbt_lightning.analysis.report import examples, html_page, html_table, write_report
from dbt_lightning.geometry import Grid

HOSTILE = '</script><img src=x onerror="alert(1)">$\\frac{'


def comparison_on(grid, name="network", noise=0.0):
    label = torch.full(grid.shape, 0.05)
    label[5:8, :10, 20:30] = 0.08
    volume = label.clamp(max=0.065) + noise * torch.randn(grid.shape, generator=torch.Generator().manual_seed(0))
    rows = [
        Row(case, case, method, {"psnr_db": value, "ssim": Undefined("of a made-up reason")})
        for case, values in {"one": (20.0, 30.0), "two": (21.0, 33.0)}.items()
        for method, value in zip(("fbp", name), values, strict=True)
    ]
    example = Example(name, grid, label, {"fbp": label * 0.5, name: volume}, ())
    return Comparison({"fbp": "", name: name}, rows=rows, examples=[example])


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    curves = {HOSTILE: {HOSTILE: ([0, 1, 2], [3, float("nan"), 1])}, "empty": {"none": ([], [])}}
    comparison = comparison_on(Grid((10, 30, 60), (2, 1, 1)), HOSTILE)
    write_report(path, comparison, title=HOSTILE, notes=[HOSTILE], curves=curves)
    return path


def test_the_report_ranks_explains_and_keeps_text_as_text(report):
    text = report.read_text(encoding="utf-8")
    table = re.search("<tbody>.*?</tbody>", text)[0]
    assert table.index(html.escape(HOSTILE)) < table.index("<b>31.50</b>") < table.index("fbp")
    assert "of a made-up reason" in text
    assert "<img src=x" not in text
    assert not re.search(r'(src|href)="(?!data:|#)', text)


def test_the_report_shows_its_volumes_side_by_side_with_error_maps(report, reader):
    reader.open(report, "at=1,6,22")
    assert reader.names() == ["label", HOSTILE, "fbp"]
    fat = reader.colour_at(0, (3, -8.5, -7.5))[0]
    reader.open(report, "at=6,6,22")
    assert reader.values() == pytest.approx([0.08, 0.065, 0.04])
    gland, blurred = (reader.colour_at(panel, (3, -8.5, -7.5))[0] for panel in (0, 1))
    assert gland - fat > 120
    assert blurred == pytest.approx((fat + gland) / 2, abs=3)
    reader.click("Error maps")
    assert reader.page.locator("#panels output").nth(1).text_content() == "0.06500 /mm, error -0.01500 /mm"
    (red, _, blue), no_error = (reader.colour_at(1, (3, -8.5, x)) for x in (-7.5, -17.5))
    assert blue == 255 and red < 150 and no_error == [255, 255, 255]
    assert reader.page.evaluate("[...document.images].every((image) => image.naturalWidth)")


def test_a_report_scrolls_past_its_viewer_until_that_is_clicked(report, reader):
    reader.open(report, "at=4,6,22")
    top = reader.page.evaluate("scrollY")
    reader.point_at(0, (0, 0, 0))
    reader.page.mouse.wheel(0, 60)
    reader.page.wait_for_function("(top) => scrollY > top", arg=top)
    assert reader.voxel()[0] == 4
    reader.page.locator("canvas").first.click()
    reader.press("ArrowUp")
    assert reader.voxel()[0] == 5


def test_a_large_volume_is_averaged_and_gets_a_close_up_in_its_own_voxels(monkeypatch):
    monkeypatch.setattr(examples, "MOST_VOXELS", 30_000)
    comparison = comparison_on(Grid((10, 90, 200), (2, 0.2, 0.2)), noise=0.01)
    whole, close = examples.scenes_of([examples.shown(comparison.examples[0], comparison.methods)])
    assert 3 * (whole.grid.voxels + close.grid.voxels) <= 30_000
    assert whole.grid.size_mm == pytest.approx([20, 18, 40]) and "Averaged" in whole.about
    assert close.grid.voxel_mm == (2, 0.2, 0.2)


def test_a_2d_problem_without_a_label_or_a_scale_gets_a_report(tmp_path, reader):
    comparison = comparison_on(Grid((40, 1, 60), (1, 1, 1)))
    example = comparison.examples[0]
    comparison.examples[0] = Example("scan", example.grid, None, example.volumes, (), frozenset({"fbp"}))
    write_report(tmp_path / "report.html", comparison, title="2D")
    reader.open(tmp_path / "report.html")
    assert reader.names() == ["network", "fbp (rescaled)"]
    assert reader.page.locator("canvas").count() == 2 and reader.page.locator("#errors").is_hidden()


def test_other_pages_escape_headings_cells_and_paragraphs():
    page = html_page("<t>", {"<h>": ["<p1>", html_table([{"<k>": "<v>", "score": None}])]})
    assert all(f"&lt;{name}&gt;" in page and f"<{name}>" not in page for name in ("t", "h", "p1", "k", "v"))
    assert "undefined" in page
