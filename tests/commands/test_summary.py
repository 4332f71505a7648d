"""A sweep's summary, from jobs whose scores are made up."""

import csv
import json

import numpy as np
import pytest
from scipy import stats

from dbt_lightning.commands.training.folder import RunFolder
from dbt_lightning.commands.training.summary import summarise
from dbt_lightning.commands.training.swept import labels
from dbt_lightning.studies.tables import write_csv

NOISE = np.random.default_rng(0).normal(0, 0.2, (4, 6))
BREASTS = np.arange(20.0, 26)
BASELINES = {"fbp": BREASTS - 5 + NOISE[0], "sart": BREASTS + NOISE[1]}


def add_job(folder, loss, validation, scores, *, with_cases=True):
    run = RunFolder(folder / f"job {validation}")
    run.write_config({"model": {"name": "unet"}})
    run.record(status="finished", cases="same", swept={"loss": loss}, val_psnr_db=validation, parameters=1234)
    methods = BASELINES | {"unet": scores}
    (run.path / "metrics.json").write_text(json.dumps({m: {"psnr_db": v.mean()} for m, v in methods.items()}))
    rows = [{"case": n, "subject": n, "method": m, "psnr_db": v[n]} for m, v in methods.items() for n in range(6)]
    if with_cases:
        write_csv(run.path / "cases.csv", rows)


def test_validation_picks_the_winner_and_paired_tests_judge_it(tmp_path):
    winner = BREASTS + 1 + NOISE[2]
    add_job(tmp_path, "<b>&_", 25, winner)
    add_job(tmp_path, "l1", 24, BREASTS + 2 + NOISE[3])
    summarise(tmp_path)
    first, _ = csv.DictReader((tmp_path / "summary.csv").read_text().splitlines())
    test = stats.ttest_rel(winner, BASELINES["sart"])
    wanted = [(winner - BASELINES["sart"]).mean(), *test.confidence_interval(), 3 * test.pvalue]
    assert (first["loss"], first["best_baseline"]) == ("<b>&_", "sart")
    assert [float(first[key]) for key in ("difference", "ci_low", "ci_high", "p_bonferroni")] == pytest.approx(wanted)
    page = (tmp_path / "summary.html").read_text(encoding="utf-8")
    assert "loss=&lt;b&gt;&amp;_ won" in page and "<b>" not in page and 'href="./job%2025/report.html"' in page
    assert "does not beat the next job. PSNR: loss=l1 is higher" in page and "winner beats the best baseline" in page
    table = (tmp_path / "table.tex").read_text(encoding="utf-8")
    assert all(
        text in table for text in (r"\&\_ & 1,234", "sart (tuned)", "{:+.2f} ({:+.2f} to {:+.2f})".format(*wanted))
    )


def test_jobs_that_kept_only_their_means_get_no_paired_test(tmp_path):
    add_job(tmp_path, "mse", 25, BREASTS + 1, with_cases=False)
    add_job(tmp_path, "l1", 24, BREASTS, with_cases=False)
    summarise(tmp_path)
    rows = list(csv.DictReader((tmp_path / "summary.csv").read_text().splitlines()))
    assert [(row["test_psnr_db"], row["p_bonferroni"]) for row in rows] == [("23.5", ""), ("22.5", "")]
    assert "may beat the next job. PSNR: loss=mse is higher than loss=l1 by 1.00 dB. That cannot be tested" in (
        tmp_path / "summary.html"
    ).read_text(encoding="utf-8")


def test_names_hold_what_differs_with_digits_that_tell_it_apart():
    jobs = [{"model": m, "seed": "0", "optimizer.lr": lr} for m, lr in (("unet", "0.00123412"), ("lpd", "0.00123498"))]
    assert labels(jobs) == ["unet, lr=0.001234", "lpd, lr=0.001235"]
    assert labels([{"a.size": "1", "b.size": "2"}, {"a.size": "3", "b.size": "4"}])[0] == "a.size=1, b.size=2"
