"""Geometries by name, and the scanner behind a geometry."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path

from dbt_lightning import config
from dbt_lightning.commands.settings import choice, without_arrays
from dbt_lightning.config import Folder, Keys
from dbt_lightning.geometry import Geometry, Scanner, draw_geometry
from dbt_lightning.geometry.drawing import png

DEFAULT_GEOMETRY = "mammo890i"


@dataclass(frozen=True, eq=False, repr=False)
class _Named(Geometry):
    """It remembers its scanner, so that a command can treat it as the command treats `geometry=NAME`."""

    origin: Scanner | None = field(default=None, kw_only=True)

    def _repr_png_(self) -> bytes:
        return png(draw_geometry(self))


def scanner(
    name: str | Path | Scanner = DEFAULT_GEOMETRY,
    *,
    thickness_mm: float | None = None,
    config_dir: Folder = None,
    **changes: object,
) -> Geometry:
    """A scanner's geometry: `scanner("hologic_dimensions", binning=4)`.

    Args:
        name: A built-in geometry, one in `config_dir`, or a YAML file.
        thickness_mm: The volume's depth, for a scanner with no `volume_shape`. Left out, the depth is 60 mm here, and
            `simulate` and `read_scan` give their scans as many slices as each breast needs.
        config_dir: A folder of your own configs, as `--config-dir` takes it.
        changes: Any keys of a geometry config, such as `binning`, `views` or `keep_views`.
    """
    origin = config.scanner(name, config_dir, **without_arrays(changes))
    if thickness_mm is not None:
        origin = replace(origin, volume_shape=origin.build_unreduced(thickness_mm).volume_shape)
    geometry = origin.build()
    return _Named(**{each.name: getattr(geometry, each.name) for each in fields(Geometry)}, origin=origin)


def scanner_of(
    given: object, config_dir: Folder, default: str | None = None
) -> tuple[Scanner | None, dict[str, object]]:
    """The scanner that `geometry=` describes, if it is whole, and the keys that win over a file's header."""
    base, changes = choice(given)
    base = default if base is None and not _is_whole(changes) else base
    if isinstance(base, Geometry):
        base = _behind(base)
    elif isinstance(base, str | Path):
        base = config.named_config("geometry", base, config_dir)
        if not _is_whole(keys := base | changes):  # a config may set some keys, and leave the rest to the file
            base, changes = None, keys
            changes.pop("name")
            if default:
                config.scanner(changes)  # which says what is missing
    explicit = config.typed(Scanner, changes, "geometry", skip=("detector_shape", "pixel_mm"))
    return None if base is None else config.scanner(base, config_dir, **changes), explicit


def whole_scanner(given: object, config_dir: Folder, default: str = DEFAULT_GEOMETRY) -> Scanner:
    """Where there is no file to complete it."""
    named, keys = scanner_of(given, config_dir, default)
    return named or config.scanner(keys)


def built(scanner: Scanner, given: object, thickness_mm: float | None = None) -> Geometry:
    """The geometry of `whole_scanner(given)`. Per-view vectors alone would forget how far their pixels are binned."""
    base, geometry = choice(given).base, scanner.build(thickness_mm)
    return replace(geometry, binning=geometry.binning * base.binning) if _is_bare(base) else geometry


def is_described(given: object) -> bool:
    base, changes = choice(given)
    return base is not None or _is_whole(changes)


def _is_whole(keys: Keys) -> bool:
    return keys.get("detector_shape") is not None and keys.get("pixel_mm") is not None


def _is_bare(base: object) -> bool:
    """A geometry that was derived from a named one has its `origin`, but is no longer what that builds."""
    return isinstance(base, Geometry) and not (isinstance(base, _Named) and base.origin and base.origin.build() == base)


def _behind(geometry: Geometry) -> Scanner:
    if isinstance(geometry, _Named) and geometry.origin and not _is_bare(geometry):
        return geometry.origin
    return replace(Scanner.listing(geometry), gap_mm=None if geometry.is_ct else 0.0)
