"""Writing a simulated scan as the raw DICOM of a clinical unit.

This follows the standard and what is known of real files. It shares no code with the reader, so that a mistake in one
does not hide behind the same mistake in the other.
"""

from dbt_lightning.io.imitation.exam import Exam
from dbt_lightning.io.imitation.writing import check_exam, write_exam

__all__ = ["Exam", "check_exam", "write_exam"]
