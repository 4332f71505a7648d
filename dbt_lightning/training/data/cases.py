"""The validation and test cases of any DataModule, for the comparison that ends a run."""

from functools import cache

from pytorch_lightning import LightningDataModule
from pytorch_lightning.utilities.model_helpers import is_overridden

from dbt_lightning.io.digests import digest
from dbt_lightning.scan import Scan
from dbt_lightning.training.data.batches import scans_in
from dbt_lightning.training.data.module import ScanData
from dbt_lightning.training.data.source import Source


class _LoadedCases:
    """The scans from the loaders of a user's own DataModule, which are read once and held in memory."""

    def __init__(self, data: LightningDataModule) -> None:
        self.data, self._scans = data, cache(self._load)

    def _load(self, split: str) -> list[Scan]:
        if not is_overridden(f"{split}_dataloader", self.data):
            return []
        if split == "test":  # fitting has set up only the other splits
            self.data.setup("test")
        return [scan for item in getattr(self.data, f"{split}_dataloader")() or () for scan in scans_in(item)]

    def case_count(self, split: str) -> int:
        return len(self._scans(split))

    def case(self, split: str, index: int) -> Scan:
        return self._scans(split)[index]

    def subject_of(self, split: str, index: int) -> str:
        return f"subject {index}"

    def cases_key(self, cases: int) -> str:
        return digest([scan.projections for scan in self._scans("val")[:cases]])[:8]


Cases = Source | _LoadedCases


def cases_of(data: LightningDataModule) -> Cases:
    return data.source if isinstance(data, ScanData) else _LoadedCases(data)
