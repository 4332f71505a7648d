"""Users' own YAML files, read as their editors saved them."""

import hashlib
import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.text import plain_numbers, read_text

FILE_GROUPS = {"geometry": "the geometry", "xray": "the tube"}
"""The groups whose config may be any file."""

FORMAT_VERSION = 1
"""Of such a file, which need not state it."""

_SCHEME = "userfile"
_MOST_BYTES = 2_000_000  # which holds the vectors of 5,000 views


class _UserFiles(FileConfigSource):
    """Hydra's own source of files takes only UTF-8."""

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


def store(group: str, path: Path, defaults: dict[str, Any]) -> str:
    """Offer a file to Hydra as a config of a group. Returns its name there, which no other config has."""
    node = OmegaConf.merge(defaults, read(group, path))
    name = f"file_{hashlib.sha256(repr(node).encode()).hexdigest()[:12]}"
    ConfigStore.instance().store(group=group, name=name, node=node)
    return name


def _parse(path: Path, text: str, numeric: bool) -> DictConfig:
    lines = text.split("\n")
    if numeric:
        lines = ["" if line.startswith("```") else line for line in lines]
        lines = [_plain_line(path, number, line) for number, line in enumerate(lines, 1)]
    text = "\n".join(re.sub(r"^\s*\t\s*|(?<=:)\t+|\s+$", lambda found: found[0].expandtabs(4), line) for line in lines)
    try:
        is_mapping = isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode | None)
        config = OmegaConf.create(text) if is_mapping else None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or "a stray character"
        where = f"Line {mark.line + 1} of {path}" if mark else path
        raise InputError(f"{where} is not valid YAML: {problem}. Write one 'key: value' on each line.") from None
    if not isinstance(config, DictConfig) or (numeric and not config):
        raise InputError(f"{path} holds no keys. Write one 'key: value' on each line, with a space after the colon.")
    if numeric and (version := config.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads {FORMAT_VERSION}. Upgrade dbt-lightning."
        )
    return config


def _plain_line(path: Path, number: int, line: str) -> str:
    """A geometry or a tube holds numbers and no free text, so they can be taken as people write them."""
    code, mark, comment = plain_numbers(line).replace("\t", "    ").partition("#")
    code = re.sub(r"[“”‘’]", '"', code)
    listed = re.search(r"\[([^\[\]]*)\]", code)
    if listed and re.search(r"\d,\d", listed[1]) and re.search(r"\d[,;]? +[-+]?\d|;", listed[1]):
        raise InputError(
            f"Line {number} of {path} has {listed[0]}, where a comma may be a decimal mark or a separator. "
            "Write decimal points, and a space after each comma between numbers."
        )
    # A lone 45,5 has a decimal comma. 1,200 might not, so it is left to be refused as no number.
    code = re.sub(r"^(\s*(?:\w+ *:|-) +[-+]?\d+),(\d{1,2}|\d{4,})(?=\s*$)", r"\1.\2", code)
    code = re.sub(r"(?<![\w.,])0+(?=\d)|(?<=,)0+(?=\d+\s*[,\]])", "", code)  # to YAML, 045 is octal for 37
    return code + (" " if code and mark else "") + mark + comment
