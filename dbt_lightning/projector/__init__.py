"""The differentiable X-ray transform and its exact transpose."""

from dbt_lightning.projector.layer import Projector

__all__ = ["Projector"]
