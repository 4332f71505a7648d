import pytest

from dbt_lightning import config
from dbt_lightning.errors import InputError
from dbt_lightning.scan import Detector
from dbt_lightning.xray import XRay
from tests.typed import training_config


def test_a_name_gives_what_the_command_composes():
    composed = training_config(["geometry=ge_gen2", "geometry.binning=4"])["geometry"]
    scanner = config.scanner("ge_gen2", binning=4)
    assert scanner == config.scanner(composed) == config.scanner(config.scanner("ge_gen2"), binning=4)
    assert (scanner.name, scanner.binning) == ("ge_gen2", 4)
    assert config.detector("indirect", readout_photons=1) == Detector(0.7, 1)


def test_a_tube_comes_from_a_file_as_its_editor_saved_it(tmp_path):
    path = tmp_path / "my tube.yaml"
    path.write_bytes("anode: W\r\nfilter:\tRh\r\nkvp: 28,5\r\n".encode("utf-16"))
    assert config.xray(path) == XRay(anode="W", filter="Rh", kvp=28.5)
    node = training_config([f"xray={path}", "xray.paddle_mm=3"])["xray"]
    assert node["name"] == "my_tube" and config.xray(node) == config.xray(path, paddle_mm=3)


def test_a_users_config_may_build_on_a_built_in_one(tmp_path):
    (tmp_path / "geometry").mkdir()
    (tmp_path / "geometry/mine.yaml").write_text("defaults: [ge_gen2, _self_]\nviews: 5\npivot_mm: ${.views}\n")
    assert config.scanner("mine", tmp_path) == config.scanner("ge_gen2", name="mine", views=5, pivot_mm=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: config.scanner("ge_gen3"), "ge_gen2"),
        (lambda: config.scanner("ge_gen2", bining=2), "binning"),
        (lambda: config.scanner([]), "not a list"),
        (lambda: config.xray("nowhere.yaml"), "There is no file"),
        (lambda: training_config(["hydra.run.dir=x"]), "out="),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
