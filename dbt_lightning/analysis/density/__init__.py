"""Breast density: tissue labels from attenuation, and glandularity by mass."""

from dbt_lightning.analysis.density.classification import classify
from dbt_lightning.analysis.density.labels import glandularity_percent

__all__ = ["classify", "glandularity_percent"]
