"""A built-in model is a class, a config and an export."""

import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf

from dbt_lightning import config, models
from dbt_lightning.config.methods import model_class
from dbt_lightning.errors import InputError
from dbt_lightning.models.names import built_in_class, name_of


@pytest.mark.parametrize("name", config.choices("model"))
def test_hydra_instantiates_each_config_and_its_name_leads_back(name):
    model = instantiate(OmegaConf.load(config.CONF / "model" / f"{name}.yaml"))
    assert (name_of(model), built_in_class(name)) == (name, type(model))
    assert type(model).__name__ in models.__all__


def test_a_model_whose_module_lacks_a_library_names_that_library(tmp_path, monkeypatch):
    (tmp_path / "model").mkdir()
    (tmp_path / "model/mine.yaml").write_text("_target_: needs_a_library.Net\n")
    (tmp_path / "needs_a_library.py").write_text("import an_absent_library\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"model/mine\.yaml names .*No module named 'an_absent_library'"):
        model_class("mine", tmp_path)


def test_opening_a_checkpoint_composes_no_command(monkeypatch):
    from dbt_lightning.config import composition, methods

    composed, compose = [], composition.hydra_compose
    monkeypatch.setattr(
        composition, "hydra_compose", lambda name, *a, **k: composed.append(name) or compose(name, *a, **k)
    )
    composition._built_in.cache_clear()
    methods.trained_method("pretrained:dbtor")
    assert composed == ["empty"]
