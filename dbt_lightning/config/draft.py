"""A primary config on its way to plain values."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from dbt_lightning.config.composition import Folder, compose, explained, to_container
from dbt_lightning.config.schema import Keys, Node
from dbt_lightning.config.words import Interpolation, escaped


class Draft:
    """Hydra's composition of the `chosen` configs, with `values` set by their dotted keys.

    Its interpolations are resolved only as they are read, so they follow whatever is set later.
    """

    def __init__(self, primary: str, chosen: Keys, values: Keys, config_dir: Folder) -> None:
        self._composed = compose(primary, chosen, config_dir)
        self._config = self._composed.copy()
        for key, value in values.items():
            self.set(key, value)

    def set(self, key: str, value: object) -> None:
        with explained():
            OmegaConf.update(self._config, key, _literal(value), merge=False, force_add=True)

    def get(self, key: str) -> Any:
        """The plain value, or None where there is none."""
        with explained():
            value = OmegaConf.select(self._config, key)
            return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value

    def keys_of(self, parent: str) -> "frozenset[str]":
        """Those that the configs themselves have in a node."""
        node = OmegaConf.select(self._composed, parent, throw_on_resolution_failure=False)
        return frozenset(map(str, node)) if isinstance(node, DictConfig) else frozenset()

    def resolved(self) -> Node:
        with explained():
            return to_container(self._config)


def _literal(value: object) -> object:
    if isinstance(value, Interpolation):
        return value.value
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return escaped(value) if isinstance(value, str) else value
