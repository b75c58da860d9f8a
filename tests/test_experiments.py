"""The experiments' commands, and the tables made from their results."""

import re

import pytest
from absl.flags import FLAGS
from absl.testing import flagsaver

from experiments import paper, paper_summary, paper_tables, protocol, real_size_summary, tables
from experiments.common import RESULTS, command
from experiments.tabular import markdown
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS
from neur2sp_jax.tables.output import write_csv
from tests.builders import ROOT, python


def test_each_table_stands_once_in_the_manual():
    pages = tables.CLAIMS.read_text() + tables.DETAILS.read_text()
    assert sorted(re.findall(r"<!-- table: (\w+) -->", pages)) == sorted(tables.TABLES)


def test_the_manuals_tables_match_the_result_files():
    for page in (path.read_text() for path in (tables.README, tables.CLAIMS, tables.DETAILS)):
        assert "<!-- table: " in page and tables.regenerated(page, RESULTS) == page
    assert [line[0] for line in paper_summary.paper_quality(RESULTS)[1:]] == list(PAPER_PROBLEMS)


def test_the_papers_tables_match_the_result_files():
    folder = RESULTS / paper_summary.PRESET_FOLDER
    for name, table in paper_tables.make_tables(folder).items():
        assert (folder / "tables" / f"{name}.md").read_text() == markdown(table)


def test_every_published_row_has_its_test_sets():
    full = protocol.PRESETS["full"]
    rows = {f"{name}_{t.size}" for name in PAPER_PROBLEMS for t in protocol.test_sets(name, full)}
    assert rows == set(paper_tables.PUBLISHED) - set(PAPER_PROBLEMS)


@pytest.mark.parametrize(
    ("costs", "cells"),
    [
        ([-262.4], ["0.00 (0.53)", "0.00", "better"]),
        ([-260.0], ["0.92 (0.53)", "0.92", "yes"]),
        ([-262.4, -259.2, -259.2], ["1.22 (0.53)", "1.22", "**no**"]),
        ([-262.4, None, -260.0], ["0.92 (0.53)", "none", "yes"]),
        ([None], ["none (0.53)", "none", "**no**"]),
    ],
)
def test_a_heads_median_seed_is_judged_against_the_published_gap(tmp_path, costs, cells):
    header = ["problem", "method", "seed", "budget", "size", "set", "optimum", "true"]
    rows = [
        ["sslp_15_45", method, seed, "small", 5, "sslp_15_45_5", -262.4, cost]
        for method in paper_tables.HEADS
        for seed, cost in enumerate(costs)
    ]
    write_csv(tmp_path / paper_summary.PRESET_FOLDER / "solves.csv", header, rows)
    assert paper_summary.paper_quality(tmp_path)[1][1:4] == cells


def test_a_repeated_search_is_shown_as_a_range_with_its_first_run(tmp_path):
    header = ["problem", "method", "objective", "lower_bound", "reference", "published_bound"]
    first = [["open", "improve", 100, 80, 102, 91.8], ["open", "extensive", 500, 1, 102, 91.8]]
    write_csv(tmp_path / "searches.csv", header, [*first, ["own", "improve", 10, 9, 7, None]])
    later = [["open", None, 105, 78.75, 102, 91.8], ["own", None, 10, 9, 7, None]]
    write_csv(tmp_path / "repeats.csv", header, later)
    assert real_size_summary.repeats(tmp_path)[1:] == [
        ["open", "2", "5.0%", "20% to 25%", "-2.0% to +2.9%", "10%"],
        ["own", "2", "0.0%", "10%", "", ""],
    ]


def test_the_smoke_preset_writes_the_tables_and_resumes(tmp_path, cli_json, monkeypatch):
    flags = ("--preset=smoke", f"--results={tmp_path}", f"--workdir={tmp_path / 'work'}")
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr(paper, "command", cli_json)  # Here JAX is already loaded.
    with flagsaver.flagsaver():
        paper.main(FLAGS(["paper", *flags]))
    assert python("-m", "experiments.paper", *flags, cwd=ROOT) == ""
    made = tmp_path / "paper-smoke" / "tables"
    assert len(list(made.iterdir())) == 7 * 3
    assert "| invp_b_e_4 | -57 (-57.0) |" in (made / "objectives.md").read_text()
    assert "259 (259)" in (made / "sizes.tex").read_text()


def test_a_command_is_measured_in_a_process_of_its_own():
    result = command("inspect", "--problem=invp_b_e", cwd=ROOT)
    assert result["problem"] == "invp_b_e" and result["wall"] > 0 and result["peak_gb"] >= 0


def test_the_two_plots_of_the_results_can_be_drawn():
    for plot in (tables.anytime_summary.plot, tables.plot):
        assert plot(RESULTS).startswith(b"\x89PNG")
