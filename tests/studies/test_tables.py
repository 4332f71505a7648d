import csv
import math

import pytest

from dbt_lightning.studies.tables import print_table, write_csv


def test_a_wide_table_fits_80_columns_and_loses_no_figure(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    row = {"method": "dir_dbtnet"} | {f"some_measure_{n}": 1000.0 + n for n in range(14)}
    print_table([row], "Results")
    out = capsys.readouterr().out
    assert max(map(len, out.splitlines())) <= 80
    assert all(f" {1000 + n}" in out and f"some_measure_{n}" in out for n in range(14))


def test_text_stays_text_on_the_terminal(capsys):
    print_table([{"[/x]": "[bold]a[/bold] :smile:\x1b[2J", "value": math.nan}], "[red]title")
    out = capsys.readouterr().out
    assert all(text in out for text in ("[/x]", "[bold]a[/bold] :smile:", "[red]title", "undefined"))
    assert "\x1b[2J" not in out


def test_a_spreadsheet_finds_no_formula_and_numbers_stay_numbers(tmp_path):
    rows = [{"name": "=1+1", "value": -1.5}, {"name": " @é,x", "value": math.nan, "+more": "-3e-2"}]
    write_csv(tmp_path / "t.csv", rows)
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [["name", "value", "'+more"], ["'=1+1", "-1.5", ""], ["' @é,x", "", "-3e-2"]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    class Unprintable:
        def __str__(self):
            raise RuntimeError

    write_csv(tmp_path / "t.csv", [{"a": 1}])
    with pytest.raises(RuntimeError):
        write_csv(tmp_path / "t.csv", [{"a": Unprintable()}])
    assert [path.read_text().split() for path in tmp_path.iterdir()] == [["a", "1"]]
