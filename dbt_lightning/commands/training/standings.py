"""How the jobs of a sweep stand against each other and against the baselines, on the cases that they share."""

import csv
import json
import math
from contextlib import suppress

from dbt_lightning.analysis.comparison.results import Comparison, Row
from dbt_lightning.analysis.measures.catalog import MEASURES
from dbt_lightning.analysis.measures.statistics import PairedTest, paired_test
from dbt_lightning.analysis.report import verdicts
from dbt_lightning.commands.training.swept import SweptJob, named

_SHOWN = ("psnr_db", "interior_psnr_db", "ssim", "held_out_error", "time_s")
_MEAN = "mean"


class Standings:
    """Validation ranks the jobs, so that the test cases judge a winner which they did not choose."""

    def __init__(self, jobs: list[SweptJob]) -> None:
        self.jobs = sorted(named(jobs), key=lambda job: -(job.state.get("val_psnr_db") or -math.inf))
        self.is_ranked = self.jobs[0].state.get("val_psnr_db") is not None
        self.comparison = Comparison({})
        self.parents: list[str] = []
        for job in self.jobs:
            self._add(job)
        self.measure, order = self.comparison.ranking()
        names = [job.name for job in self.jobs]
        self.baselines = [name for name in order if name not in (*names, *self.parents)]
        self.tested = [name for name in (names if self.is_ranked else order) if name in names and name in order]

    def _add(self, job: SweptJob) -> None:
        """Its own rows, and those of the baselines and the parent unless an earlier job had them."""
        model, known = job.model, set(self.comparison.notes)
        parent = f"{job.state.get('parent')}, before fine-tuning"
        for row in _test_rows(job):
            method = str(row["method"])
            name = {model: job.name, f"{model}_before": parent}.get(method, method)
            if name not in known:
                values = {key: float(value) for key in _SHOWN if (value := row.get(key)) not in (None, "")}
                self.comparison.rows.append(Row(str(row["case"]), str(row["subject"]), name, values))
                self.comparison.notes[name] = ""
        if parent in self.comparison.notes.keys() - known:
            self.parents.append(parent)

    def test(self, first: str, second: str) -> PairedTest:
        """The first less the second, corrected for setting every other method against one."""
        table = self.comparison.table(self.measure or "", [first, second])
        return paired_test(table[:, 0], table[:, 1], len(self.comparison.methods) - 1)

    def against_baseline(self, name: str) -> PairedTest | None:
        is_compared = self.measure and self.baselines and name in (*self.tested, *self.parents)
        return self.test(name, self.baselines[0]) if is_compared else None

    def findings(self) -> list[str]:
        """Who won, by how much, and whether that beats the best baseline."""
        said, scores = [], [job.state.get("val_psnr_db") for job in self.jobs[:2]]
        if len(scores) > 1 and scores[0] is not None and scores[1] is not None:
            said.append(
                f"{verdicts.quoted(self.jobs[0].name)} won, with a validation PSNR of {scores[0]:.2f} dB. That is "
                f"{scores[0] - scores[1]:.2f} dB more than {verdicts.quoted(self.jobs[1].name)}."
            )
        if not (self.measure and self.tested):
            return [*said, "Nothing was tested."]
        if not self.is_ranked:
            said.append("No job has a validation PSNR, so the test cases both order the jobs and judge the first.")
        rivals = {"the next job": self.tested[1:], "the best baseline": self.baselines, "the parent": self.parents}
        measure = MEASURES[self.measure]
        for role, (rival, *_) in ((role, names) for role, names in rivals.items() if names):
            test = self.test(self.tested[0], rival)
            is_ahead = test.difference.mean * (1 if measure.better == "higher" else -1) > 0
            how = "does not beat" if not is_ahead else "beats" if verdicts.is_significant(test) else "may beat"
            detail = verdicts.verdict(measure, self.tested[0], rival, test)
            said.append(f"On the test cases the winner {how} {role}. " * bool(test.difference.n) + detail)
        return said + verdicts.caution(self.comparison.subjects, "test subjects")

    def rows(self) -> dict[str, dict[str, str]]:
        """The table's cells, for each job, parent and baseline."""
        states = {job.name: job.state for job in self.jobs}
        counts = {
            name: len({row.case for row in self.comparison.rows if row.method == name} - {_MEAN}) for name in states
        }
        rows = {}
        for name in dict.fromkeys(
            [*(states if self.is_ranked else self.tested), *states, *self.parents, *self.baselines]
        ):
            state = states.get(name, {})
            row = rows[name] = {
                "Method": f"{name} (tuned)" if name in self.baselines else name,
                "Parameters": _text(state.get("parameters"), ","),
                "Training (min)": _text(state.get("training_s") and state["training_s"] / 60, ".1f"),
                "Validation PSNR (dB)": _text(state.get("val_psnr_db"), ".2f"),
            }
            if len(set(counts.values())) > 1:
                row["Test cases"] = _text(counts.get(name) or None, "d")
            for key in self.comparison.measures:
                found, measure = self.comparison.interval(key, name), MEASURES[key]
                text = measure.with_interval(*found[:3]) if key == self.measure else measure.text(found.mean)
                row["Time a case (s)" if key == "time_s" else measure.heading] = text if found.n else ""
            if self.measure and (test := self.against_baseline(name)):
                measure = MEASURES[self.measure]
                gain = measure._replace(title=f"{measure.title} − best baseline's", style=f"+{measure.style}")
                row[gain.heading] = gain.with_interval(*test.difference[:3])
                row["Corrected p"] = verdicts.p_text(test.p_bonferroni) if test.difference.n > 1 else ""
        return rows


def _text(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


def _test_rows(job: SweptJob) -> list[dict[str, str | float]]:
    """A row for each case and method. A job that kept only its means has those as a single case."""
    with suppress(OSError), (job.path / "cases.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
    with suppress(OSError, ValueError):
        means = json.loads((job.path / "metrics.json").read_bytes())
        return [{"case": _MEAN, "subject": _MEAN, "method": name} | found for name, found in means.items()]
    return []
