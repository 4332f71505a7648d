import re

import numpy as np
import pytest
import torch

from dbt_lightning.analysis.report import reading
from dbt_lightning.geometry import Grid
from dbt_lightning.io import write_volume

GRID = Grid((12, 400, 700), (1, 0.25, 0.25), (26, 50, 3))
SPECK, CLIP = (7, 255, 400), (2, 100, 256)
NAME = '</script><img src=x onerror="alert(1)">'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A noisy slab of tissue with a speck and a metal clip, on a page that leaves out the air."""
    folder, volume = tmp_path_factory.mktemp("viewer"), torch.zeros(GRID.shape)
    volume[:, :300, 100:600] = 0.06 + 0.004 * torch.randn(12, 300, 500, generator=torch.Generator().manual_seed(0))
    volume[SPECK], volume[CLIP] = 0.48, 31.4
    write_volume(folder / "v.npy", volume, GRID)
    others = {"classical": 3 - 20 * reading.around_tissue(volume, GRID)[0], "uncertainty": volume / 10}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "MOST_VOXELS_WITH_AIR", 1000)
        reading.write_slices_page(folder / "v.html", NAME, NAME, volume, GRID, notes=[NAME], **others)
    return folder


def test_readouts_and_greys_are_those_of_the_volume_file(folder, reader):
    volume, rng = np.load(folder / "v.npy"), np.random.default_rng(0)
    reader.open(folder / "v.html")
    assert reader.names() == [NAME] and not reader.page.locator("img").count()
    assert reader.page.locator("canvas").last.bounding_box()["y"] < 700
    for voxel in (SPECK, CLIP, *map(tuple, rng.integers((0, 0, 100), (12, 300, 600), (2, 3)).tolist())):
        point = GRID.point_at(voxel)
        reader.page.evaluate(
            "(place) => location.hash = place", f"at={voxel[0]},0,0&zoom=20&centre=0,{point[1]},{point[2]}"
        )
        reader.settle()
        reader.point_at(0, point)
        assert reader.voxel() == voxel
        assert reader.values() == pytest.approx([volume[voxel]], abs=5.01e-6)
        assert f"z {point[0]:.2f}" in reader.readout()
        assert [float(n) for n in re.findall(r"[yx] (-?[\d.]+)", reader.readout())] == pytest.approx(
            point[1:], abs=0.006
        )
    for name, value in (("Level", "0.06"), ("Width", "0.04")):
        reader.page.get_by_label(name).fill(value)
        reader.press("Enter")
    assert reader.colour_at(0, point)[0] == pytest.approx(255 * (volume[voxel] - 0.04) / 0.04, abs=0.6)
    assert reader.page.locator("#shades").text_content() == "Black is 0.04, white 0.08"
    reader.open(folder / "v.html", "at=0,399,0")
    assert "leaves out the air" in reader.page.content()
    assert reader.page.locator("#panels output").text_content() == "left out"


def test_at_1_to_1_every_pixel_is_one_voxel(folder, reader):
    reader.open(folder / "v.html", "at=4,290,590&windows=0.04,0.08,0,1,0,0.02&depth=0")
    reader.press("1", "-", "+", "+")
    assert reader.page.locator("#zoom").text_content() == "141%"
    reader.press("-")
    x, y = reader.pixel_of(0, GRID.point_at((4, 279, 200)))
    script = "(canvas, at) => canvas.getContext('2d').getImageData(...at, 302, 102).data.join()"
    colours = reader.canvas(0).evaluate(script, [int(x) - 1, int(y) - 1])
    shown = np.array(colours.split(","), int)[::4].reshape(102, 302)
    wanted = np.clip(255 * (np.load(folder / "v.npy")[4, 279:179:-1, 200:500] - 0.04) / 0.04, 0, 255)
    assert min(np.abs(shown[a : a + 100, b : b + 300] - wanted).max() for a in range(3) for b in range(3)) < 0.6


def test_back_forward_and_a_link_keep_the_picture_with_its_name(folder, reader):
    (folder / "other.html").write_text("Elsewhere")
    reader.open(folder / "v.html", "at=7,255,400")
    reader.click("FBP")
    reader.page.wait_for_url(re.compile("layer=1"))
    link = reader.page.url

    def shows_fbp():
        reader.settle()
        pressed = reader.page.locator("#layers [aria-pressed=true]").all_text_contents()
        return reader.names() == pressed == ["FBP"] and reader.values() == pytest.approx([3 - 20 * 0.48], abs=1e-3)

    assert shows_fbp()
    reader.page.go_back()
    reader.page.go_forward()
    assert shows_fbp()
    reader.page.goto((folder / "other.html").as_uri())
    reader.page.go_back()
    assert shows_fbp()
    reader.open(folder / "v.html", link.split("#")[1])
    assert shows_fbp()
    reader.open(folder / "v.html", "layer=7&at=99,-1,x&zoom=-3&windows=1,0&slab=4&scene=<b>")
    assert reader.names() == [NAME] and reader.values()[0] == pytest.approx(0.06, abs=0.02)


def test_the_keys_and_the_wheel_follow_a_radiology_viewer(folder, reader):
    reader.open(folder / "v.html", "at=5,255,400")
    reader.page.get_by_label("Slab").select_option("3")
    reader.click("MIP")
    reader.press("ArrowUp")
    assert reader.voxel() == (6, 255, 400) and reader.values() == [0.48]
    reader.click("MIP")
    assert reader.values() == pytest.approx([np.load(folder / "v.npy")[5:8, 255, 400].mean()], abs=1e-5)
    reader.press("End", "ArrowLeft", "c")
    assert reader.voxel()[0] == 10 and reader.names() == ["FBP"]
    reader.page.evaluate("addEventListener('keydown', (event) => window.swallowed = event.defaultPrevented)")
    reader.press("Alt+ArrowRight")
    assert reader.page.evaluate("swallowed") is False and reader.voxel()[0] == 10
    reader.point_at(0, GRID.point_at(SPECK))
    for pixels in [5] * 10 + [120]:  # a touch of a trackpad, and a notch of a wheel
        reader.page.mouse.wheel(0, pixels)
    reader.settle()
    before = reader.voxel()
    assert before[0] == 8
    reader.press(*"++++")
    assert reader.voxel() == pytest.approx(before, abs=1)


def test_dragging_windows_and_measures(folder, reader):
    def drag(start, end):
        reader.point_at(0, start)
        reader.page.mouse.down()
        reader.point_at(0, end)
        reader.page.mouse.up()

    reader.open(folder / "v.html")
    width = float(reader.page.get_by_label("Width").input_value())
    drag((0, 20, 0), (0, 20, 30))
    assert float(reader.page.get_by_label("Width").input_value()) > 1.5 * width
    reader.click("Measure")
    drag((0, 20, 0), (0, 60, 30))
    assert float(re.search(r"Ruler ([\d.]+) mm", reader.readout())[1]) == pytest.approx(50, abs=0.4)
    reader.click("Uncertainty")
    red, green, blue = reader.colour_at(0, (0, 20, -40))
    assert red > green > blue
