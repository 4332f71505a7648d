"""A built-in model is a class, a config and an export."""

import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf

from dbt_lightning import config, models
from dbt_lightning.models.names import built_in_class, name_of


@pytest.mark.parametrize("name", config.choices("model"))
def test_hydra_instantiates_each_config_and_its_name_leads_back(name):
    model = instantiate(OmegaConf.load(config.CONF / "model" / f"{name}.yaml"))
    assert (name_of(model), built_in_class(name)) == (name, type(model))
    assert type(model).__name__ in models.__all__


def test_opening_a_checkpoint_composes_no_command(monkeypatch):
    from dbt_lightning.config import composition, methods

    composed, compose = [], composition.hydra_compose
    monkeypatch.setattr(
        composition, "hydra_compose", lambda name, *a, **k: composed.append(name) or compose(name, *a, **k)
    )
    composition._built_in.cache_clear()
    methods.trained_method("pretrained:dbtor")
    assert composed == ["empty"]
