"""From names and YAML to objects. Apart from the sweep, this is all that knows Hydra.

- `Draft`: a primary config, with chosen configs and values.
- `named_config`: the keys of one config of a group.
- `scanner`, `detector` and `xray`: those objects, however they are described.
- `build` and `typed`: any class's arguments, checked.
- `words`, a module: the values of a command line, by their keys' types.
- `methods`, a module: reconstructors from names and checkpoints.
- `targets`, a module: objects whose configs name their class.
"""

# ruff: noqa: F401  (for the package's own use, so there is no __all__)
from dbt_lightning.config.checking import build, typed
from dbt_lightning.config.composition import (
    CONF,
    Folder,
    choices,
    config_folder,
    defaults_of,
    explained,
    named_config,
    search_path,
    store_schema,
    to_yaml,
)
from dbt_lightning.config.dotted import flat, interpolated, set_by, set_nested
from dbt_lightning.config.draft import Draft
from dbt_lightning.config.objects import Described, detector, scanner, settings_in, xray
from dbt_lightning.config.schema import Keys, Node, annotations_of
from dbt_lightning.config.words import key_of
