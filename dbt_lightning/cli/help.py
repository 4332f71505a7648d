"""A command's help, from its signature and its docstring.

They are read from the source, since importing a command loads PyTorch, which takes seconds.
"""

import ast
import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from dbt_lightning._resources import CONF

_ROOT = Path(__file__).parents[2]
_WIDTH, _COLUMN = 120, 26


class _Source(NamedTuple):
    """A piece of code, and the module in which its names are defined."""

    node: ast.AST
    module: str

    def at(self, node: ast.AST) -> "_Source":
        """Another node of this module or, if that is one of the package's names, its definition."""
        return (isinstance(node, ast.Name) and _defined(self.module, node.id)) or _Source(node, self.module)


class _Key(NamedTuple):
    annotation: _Source | None
    default: _Source | None
    meaning: str


def help_of(module: str, name: str) -> str:
    function = _defined(module, name)
    assert function and isinstance(function.node, ast.FunctionDef)
    sections = _sections(function.node)
    examples = [line for line in sections.get("Examples", "").splitlines() if not line.startswith("```")]
    parts = [
        f"usage: dbt {name} [key=value ...] [--config-dir DIR] [--cfg job]",
        sections[""],
        textwrap.indent("\n".join(examples), "  "),
        "\n".join(["keys:", *(_entry(*item) for item in keys_of(function).items())]),
    ]
    return "\n\n".join(filter(None, parts)).replace("`", "")


def keys_of(source: _Source) -> dict[str, _Key]:
    """Those of a dataclass, or of a function together with the ones that its `@command` adds."""
    node, found = source.node, dict[str, _Key]()
    if isinstance(node, ast.ClassDef):
        for base in node.bases:
            found |= keys_of(source.at(base))
        for field, after in pairwise([*node.body, None]):
            if isinstance(field, ast.AnnAssign):
                meaning = ast.literal_eval(after.value) if isinstance(after, ast.Expr) else ""
                key = _Key(source.at(field.annotation), source.at(field.value) if field.value else None, meaning)
                found[ast.unparse(field.target)] = key
    elif isinstance(node, ast.FunctionDef):
        meanings = dict(re.findall(r"^(\w+): (.*(?:\n .*)*)", _sections(node).get("Args", ""), re.MULTILINE))
        defaults = [*[None] * (len(node.args.args) - len(node.args.defaults)), *node.args.defaults]
        for each, default in zip(node.args.args + node.args.kwonlyargs, defaults + node.args.kw_defaults, strict=True):
            annotation = source.at(each.annotation) if each.annotation else None
            found[each.arg] = _Key(annotation, source.at(default) if default else None, meanings.get(each.arg, ""))
        for declared in (each for each in node.decorator_list if isinstance(each, ast.Call)):
            for shared in declared.args:
                found |= {n: key for n, key in keys_of(source.at(shared)).items() if key.default and n not in found}
            options = {option.arg: source.at(option.value) for option in declared.keywords}
            if "out" in options:
                found["out"] = found["out"]._replace(default=options["out"])
            if "spelled" in options:
                spelled = ast.literal_eval(ast.unparse(options["spelled"].node))
                found = {spelled.get(name, name): key for name, key in found.items()}
    return {name: key for name, key in found.items() if name != "config_dir" and not name.startswith("_")}


def _entry(name: str, key: _Key) -> str:
    sentences, parts = [" ".join(re.sub(r"\bNone\b", "null", key.meaning).split())], list(_parts(key.annotation))
    if choices := _choices(parts):
        sentences.append(f"Choices: {', '.join(choices)}.")
    if any(isinstance(part.node, ast.ClassDef) and part.node.name == "Choice" for part in parts):
        configs = sorted(path.stem for path in (CONF / name).glob("*.yaml"))
        sentences += [f"Configs: {', '.join(configs)}."] if configs else []
    for node, module in parts:
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple) and _is_keys(node):
            own = keys_of(_Source(node, module).at(node.slice.elts[1]))
            listed = [f"{n}={'|'.join(_choices(list(_parts(k.annotation))))}".rstrip("=") for n, k in own.items()]
            sentences.append(f"{name}.KEY sets keys such as {', '.join(each for each in listed if each != 'name')}.")
    head = f"  {name}={_written(key.default)}".rstrip("=")
    text = textwrap.fill(" ".join(sentences).strip(), _WIDTH - _COLUMN, break_on_hyphens=False, break_long_words=False)
    body = textwrap.indent(text, " " * _COLUMN)
    return (head + body[len(head) :] if len(head) < _COLUMN - 1 else f"{head}\n{body}").rstrip()


def _is_keys(node: ast.Subscript) -> bool:
    return ast.unparse(node).startswith("Annotated[Keys,")


def _parts(annotation: _Source | None) -> Iterator[_Source]:
    """The alternatives of a union, through any aliases."""
    if annotation and isinstance(annotation.node, ast.BinOp):
        yield from _parts(annotation.at(annotation.node.left))
        yield from _parts(annotation.at(annotation.node.right))
    elif annotation:
        yield annotation


def _choices(parts: list[_Source]) -> list[str]:
    """The values of a key that takes only those of a `Literal`."""
    nodes = [node for node, _ in parts if ast.unparse(node) != "None"]
    if not all(ast.unparse(node).startswith("Literal[") for node in nodes):
        return []
    return [str(each.value) for node in nodes for each in ast.walk(node) if isinstance(each, ast.Constant)]


def _written(default: _Source | None) -> str:
    """A default as it would be typed. It is empty for None, and for one that takes code to compute."""
    with suppress(ValueError):
        value = ast.literal_eval(ast.unparse(default.node)) if default and isinstance(default.node, ast.expr) else None
        if isinstance(value, tuple | list):
            return f"[{','.join(map(str, value))}]"
        return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return ""


def _sections(function: ast.FunctionDef) -> dict[str, str]:
    """A docstring's sections by their headings. The text before the first has the empty one."""
    first, *rest = re.split(r"^(\w+):\n", ast.get_docstring(function) or "", flags=re.MULTILINE)
    return {"": first.strip()} | {
        heading: textwrap.dedent(text).strip() for heading, text in zip(rest[::2], rest[1::2], strict=True)
    }


def _defined(module: str, name: str) -> _Source | None:
    for node in _parsed(module).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name == name:
            return _Source(node, module)
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == name:
            return _Source(node, module).at(node.value)
        is_ours = isinstance(node, ast.ImportFrom) and str(node.module).startswith("dbt_lightning.")
        if is_ours and isinstance(node, ast.ImportFrom) and name in (each.name for each in node.names):
            return _defined(str(node.module), name)
    return None


@cache
def _parsed(module: str) -> ast.Module:
    path = _ROOT.joinpath(*module.split("."))
    return ast.parse((path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes())
