"""Users' own YAML files, read as their editors saved them."""

import hashlib
import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf
from omegaconf._utils import get_yaml_loader

from dbt_lightning.config.schema import Keys
from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.text import plain_numbers, read_text

FILE_GROUPS = {"geometry": "the geometry", "xray": "the tube"}
"""The groups whose config may be any file."""

FORMAT_VERSION = 1
"""Of such a file, which need not state it."""

_SCHEME = "userfile"
_MOST_BYTES = 2_000_000  # which holds the vectors of 5,000 views
_UNCLEAR_COMMAS = re.compile(
    r"^[^#\n]*?(\[(?=[^\[\]\n]*\d,\d)[^\[\]\n]*(\d[,;]? +[-+]?\d|;)[^\[\]\n]*\])", re.MULTILINE
)
"""A list such as [-7,5, 0, 7,5], of which YAML would make five numbers."""


class _UserFiles(FileConfigSource):
    """Hydra's own source refuses UTF-16, and after UTF-8's byte order mark it misses a `# @package` line."""

    @staticmethod
    def scheme() -> str:
        return _SCHEME

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        text = read_text(path, "a config", _MOST_BYTES)
        config = _parse(path, text, numeric=config_path.split("/")[0] in FILE_GROUPS)
        return ConfigResult(self.provider, self.full_path(), config, self._get_header_dict(text))


def search_path(folder: Path) -> str:
    """The entry of `hydra.searchpath` for a folder of users' configs."""
    Plugins.instance().register(_UserFiles)
    return f"{_SCHEME}://{folder}"


def read(group: str, path: Path) -> DictConfig:
    return _parse(path, read_text(path, FILE_GROUPS[group], _MOST_BYTES), numeric=True)


def store(group: str, path: Path, defaults: Keys) -> str:
    """Offer a file to Hydra as a config of a group. Returns its name there, which no other config has."""
    node = OmegaConf.merge(defaults, read(group, path))
    name = f"file_{hashlib.sha256(repr(node).encode()).hexdigest()[:12]}"
    ConfigStore.instance().store(group=group, name=name, node=node)
    return name


def _parse(path: Path, text: str, numeric: bool) -> DictConfig:
    """A geometry or a tube is `numeric`: it holds no free text, so its numbers can be taken as people write them."""
    text = plain_numbers(text) if numeric else text
    if numeric and (found := _UNCLEAR_COMMAS.search(text)):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"Line {line} of {path} has {found[1]}, where a comma may be a decimal "
            "mark or a separator. Write decimal points, and a space after each comma between numbers."
        )
    try:
        values = yaml.load(text.expandtabs(4), _number_loader() if numeric else get_yaml_loader())
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "a stray character"
        where = f"Line {mark.line + 1} of {path}" if mark else path
        raise InputError(f"{where} is not valid YAML: {problem}. Write one 'key: value' on each line.") from None
    if not isinstance(values, dict | None) or (numeric and not values):
        raise InputError(f"{path} holds no keys. Write one 'key: value' on each line, with a space after the colon.")
    config = OmegaConf.create(values or {})
    if numeric and (version := config.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads {FORMAT_VERSION}. Upgrade dbt-lightning."
        )
    return config


def _number_loader() -> type[yaml.SafeLoader]:
    """OmegaConf's, for which 045 is 45 and not octal, and a lone 45,5 is 45.5. An unclear 1,200 stays text."""
    loader = get_yaml_loader()
    loader.add_implicit_resolver("!decimal", re.compile(r"[-+]?\d+,(\d{1,2}|\d{4,})$"), list("-+0123456789"))
    loader.add_constructor("!decimal", lambda _, node: float(node.value.replace(",", ".")))
    loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: _whole_number(node.value))
    return loader


def _whole_number(text: str) -> int | str:
    """YAML's hexadecimal and sexagesimal forms stay text, which is refused as no number."""
    return int(text) if text.lstrip("+-").isdecimal() else text
