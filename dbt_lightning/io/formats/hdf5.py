"""HDF5 files, MATLAB v7.3 among them. Links within a file are followed, and those to other files never."""

import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from dbt_lightning.errors import InputError
from dbt_lightning.io.formats.contents import CALIBRATION, Contents, Stored, last_name, parsing, rescaled
from dbt_lightning.io.formats.nxtomo import split_frames

if TYPE_CHECKING:
    import h5py

log = logging.getLogger(__name__)

_MOST_LINKS = 16  # in a row, as in the HDF5 library


def open_hdf5(path: Path, *, matlab: bool = False) -> Contents:
    """MATLAB's arrays come with the shape and the dotted names that MATLAB shows."""
    import h5py

    kind = "MATLAB v7.3" if matlab else "HDF5"
    arrays: dict[str, Stored] = {}
    elsewhere: dict[str, str] = {}  # for each name, the words for it in a message
    names: dict[h5py.HLObject, str] = {}

    def add_attributes(prefix: str, node: h5py.HLObject) -> None:
        for key in node.attrs:
            if not matlab and node.attrs.get_id(key).dtype.kind in "uif" and node.attrs.get_id(key).shape is not None:
                arrays[f"{prefix}/{key}".lstrip("/")] = Stored.of(path, kind, np.asarray(node.attrs[key]))

    def visit(name: str, node: h5py.HLObject) -> None:
        if name.startswith("#"):  # MATLAB's store for cells and objects
            return
        add_attributes(name, node)
        names[node] = name
        if isinstance(node, h5py.Dataset):
            if node.is_virtual or node.external:
                elsewhere[name] = f"'{name}'"
            elif node.dtype.kind in "buifc" and node.shape is not None and node.attrs.get("MATLAB_class") != b"char":
                key, shape = (name.replace("/", "."), node.shape[::-1]) if matlab else (name, node.shape)
                unit = np.ravel(node.attrs.get("units", node.attrs.get("unit", "")))[:1].tolist() or [""]
                unit_text = unit[0].decode("utf-8", "replace") if isinstance(unit[0], bytes) else str(unit[0])
                stored = Stored(path, kind, shape, node.dtype, partial(_dataset, path, name, matlab), unit_text)
                line = (
                    np.ravel(node.attrs.get(key, usual))[0] for key, usual in (("scale_factor", 1), ("add_offset", 0))
                )
                arrays[key] = rescaled(stored, *map(float, line))

    with parsing(path, kind), h5py.File(path, "r") as file:
        visit("", file["/"])
        file.visititems(visit)  # it meets each object once, under one of its names
        found = dict(arrays)
        for group, prefix in ((node, name) for node, name in names.items() if isinstance(node, h5py.Group)):
            for key in group:
                link, target = f"{prefix}/{key}".lstrip("/"), _followed(group, key)
                if isinstance(target, h5py.ExternalLink):
                    elsewhere[link] = f"'{link}' ({target.filename})"
                elif (home := names.get(target, link)) != link and not matlab:
                    # The same objects stand under the link's name too.
                    within = (name for name in found if f"{name}/".startswith(f"{home}/"))
                    arrays |= {link + name.removeprefix(home): found[name] for name in within}
                    elsewhere |= {link: elsewhere[home]} if home in elsewhere else {}
    images = [
        key for key, stored in arrays.items() if len(stored.long_axes) > 1 and not CALIBRATION.search(last_name(key))
    ]
    if elsewhere and ("format_version" in arrays or not images):
        _refuse_link(path, next(iter(elsewhere.values())))
    # A link matters only if its flats, angles or distances are asked for, so it is refused then. With the unit, a
    # distance does not pass for one that the file lacks.
    for name, words in elsewhere.items():
        arrays[name] = Stored(path, kind, (), np.dtype(float), partial(_refuse_link, path, words), "mm")
    if elsewhere:
        log.info(f"{path} has {len(elsewhere)} link(s) to other files, which are not followed.")
    return split_frames(Contents(path, kind, arrays))


def _refuse_link(path: Path, what: str) -> NoReturn:
    raise InputError(
        f"{path} keeps {what} in another file, and such links are not followed. Copy that data into this file, or "
        "give it by itself, if you have it."
    )


def _followed(group: "h5py.Group", path: str) -> "h5py.HLObject | h5py.ExternalLink | None":
    """The object at this path, or the link at which the path leaves the file. None if it leads nowhere."""
    import h5py

    node, parts, links = group, path.split("/"), 0
    while parts:
        if (part := parts.pop(0)) in ("", "."):
            continue
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) and links < _MOST_LINKS else None
        if isinstance(link, h5py.SoftLink):
            node, parts, links = node["/"] if link.path[:1] == "/" else node, link.path.split("/") + parts, links + 1
        elif isinstance(link, h5py.HardLink):
            node = node[part]
        else:
            return link
    return node


def _dataset(path: Path, name: str, transpose: bool, frames: np.ndarray | tuple[()] = ()) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name][frames])
    return array.T if transpose else array
