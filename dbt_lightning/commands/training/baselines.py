"""The baselines of a training job: tuned and run once for each set of cases, however many jobs share them."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from dbt_lightning import _devices
from dbt_lightning.analysis.comparison.tuning import Tuning, tuned, tuning
from dbt_lightning.io.digests import digest, release_digest
from dbt_lightning.models import Method
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.cache import on_disk
from dbt_lightning.training.data.packing import packed

_LIMIT_GB = 2.0


@dataclass(frozen=True, eq=False)
class _Stored(Method):
    """Its volumes come from the cache where they can, each with the time that it first took."""

    folder: Path = field(kw_only=True)

    def timed(self, scan: Scan) -> tuple[Tensor, float]:
        def make() -> tuple[Tensor, ...]:
            volume, seconds = Method.timed(self, scan)
            return volume, torch.tensor(seconds, dtype=torch.float64)

        volume, seconds = on_disk(self.folder, _key("volume", self, [scan]), make, _LIMIT_GB)
        return volume, float(seconds)


def baseline(method: Method, validation: list[Scan], folder: Path | None) -> Method:
    """The method at its best on these scans. With a `folder`, that and its volumes are kept there."""
    if folder is None or _reads_files(method):
        return tuned(method, validation)

    def make() -> tuple[Tensor, ...]:
        found = asdict(tuning(method, validation))
        return (torch.tensor(list(json.dumps(found).encode()), dtype=torch.uint8),)

    (text,) = on_disk(folder, _key("tuning", method, validation), make, _LIMIT_GB)
    return Tuning(**json.loads(text.numpy().tobytes())).applied(_Stored(**vars(method), folder=folder))


def _reads_files(method: Method) -> bool:
    """Such as denoisers, which could change under the same name."""
    values = (
        item for value in method.model.settings.values() for item in (value if isinstance(value, list) else [value])
    )
    return any(isinstance(value, str | Path) and Path(value).exists() for value in values)


def _key(what: str, method: Method, scans: list[Scan]) -> tuple[object, ...]:
    """All that a result depends on: the code, the settings, the device, and every number in the scans."""
    contents = hashlib.sha256()
    for part in packed(*(scan.to("cpu") for scan in scans)):
        contents.update(part.numpy().tobytes())
    model, geometries = method.model, [scan.geometry.to_dict() for scan in scans]
    settings = type(model).__qualname__, model.settings, method.gain, method.offset
    return (
        what,
        digest([release_digest(), type(model)]),
        settings,
        _devices.described(torch.device(method.device)),
        geometries,
        contents.hexdigest(),
    )
