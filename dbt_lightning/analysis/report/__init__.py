"""A comparison as one HTML file that opens offline, and the pieces that other pages are made from."""

from dbt_lightning.analysis.report.page import html_figure, html_page, html_table
from dbt_lightning.analysis.report.sections import write_report

__all__ = ["html_figure", "html_page", "html_table", "write_report"]
