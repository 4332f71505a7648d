"""From raw frames to clean line integrals."""

from dbt_lightning.correction.beam.linearization import correct

__all__ = ["correct"]
