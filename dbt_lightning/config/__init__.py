"""From names and YAML to objects. Apart from the sweep, this is all that knows Hydra.

- `compose` and `resolved`: a command's primary config, with overrides.
- `named_config`: the keys of one config of a group.
- `scanner`, `detector` and `xray`: those objects, however they are described.
- `build` and `typed`: any class's arguments, checked.
- `methods`, a module: reconstructors from names and checkpoints.
- `targets`, a module: objects whose configs name their class.
"""

# ruff: noqa: F401  (for the package's own use, so there is no __all__)
from dbt_lightning.config.checking import build, typed
from dbt_lightning.config.composition import (
    CONF,
    Folder,
    choices,
    compose,
    config_folder,
    explained,
    named_config,
    refuse_hydras,
    resolved,
    search_path,
    to_container,
    to_yaml,
)
from dbt_lightning.config.dotted import flat, interpolated, set_by, set_nested
from dbt_lightning.config.objects import Described, detector, scanner, settings_in, xray
from dbt_lightning.config.overrides import as_overrides, is_readable, key_of, parsed_value, quote, unquoted, value_of
