"""What every study returns."""

from collections.abc import Collection, Mapping, Sequence

from dbt_lightning.analysis.comparison.results import Comparison
from dbt_lightning.analysis.measures.catalog import Measure, or_none
from dbt_lightning.analysis.measures.statistics import Interval
from dbt_lightning.analysis.report import html_figure, html_table
from dbt_lightning.analysis.report.examples import shown
from dbt_lightning.analysis.report.pictures import slices_figure
from dbt_lightning.studies.tables import Rows, mean_tables

Intervals = Mapping[str, Mapping[str, Interval]]
ArmFigures = dict[str, float | str | None]


class Results(dict[str, ArmFigures]):
    """Each arm's figures by name, as in metrics.json: `results["fbp"]["psnr_db"]`. An undefined figure is None.

    Attributes:
        intervals: Each arm's figures with their 95% confidence intervals.
        table: The rows of table.md.
        notes: What was studied, and any warnings.
        differences: The rows of a trial's differences.csv.
        comparison: Every case and lesion of an evaluation, with the statistics.
    """

    def __init__(
        self,
        intervals: Intervals,
        table: Rows,
        notes: Sequence[str],
        *,
        with_limits: Collection[str] = (),
        differences: Rows = (),
        comparison: Comparison | None = None,
    ) -> None:
        for arm, found in intervals.items():
            self[arm] = {}
            for key, interval in found.items():
                self[arm][key] = or_none(interval.mean)
                if key in with_limits:
                    self[arm] |= {f"{key}_low": or_none(interval.low), f"{key}_high": or_none(interval.high)}
        self.intervals, self.table, self.notes = intervals, table, list(notes)
        self.differences, self.comparison = differences, comparison

    @property
    def metrics(self) -> dict[str, ArmFigures]:
        """The figures as a plain dictionary."""
        return dict(self)

    def _repr_html_(self) -> str:
        if self.comparison is None:
            return html_table(self.table)
        example = self.comparison.examples[0]
        slices = slices_figure(shown(example, self.comparison.methods).volumes, example.grid)
        tables = mean_tables(self.comparison).values()
        return "".join([*map(html_table, tables), html_figure(slices, " ".join(self.notes))])


def interval_table(heading: str, intervals: Intervals, measures: Mapping[str, Measure]) -> list[dict[str, str]]:
    """A row for each arm, with its figures and their intervals as text. `heading` is that of the arms' column."""
    return [
        {heading: arm} | {measures[key].heading: measures[key].with_interval(*each[:3]) for key, each in found.items()}
        for arm, found in intervals.items()
    ]
