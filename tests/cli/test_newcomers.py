"""Help, and the first report."""

import sys
from pathlib import Path

import neur2sp_jax as n2
from neur2sp_jax import solvers
from neur2sp_jax.cli import flags
from neur2sp_jax.cli.catalogue import COMMANDS
from neur2sp_jax.deciding.evaluating import FRESH_SCENARIOS
from neur2sp_jax.embedding.formulations.rows import DEFAULT_PIECES
from neur2sp_jax.readers import benchmarks
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK
from neur2sp_jax.tables.numbers import DECIMALS
from tests.builders import python
from tests.cli.test_report import shop

HELP = """
import sys
from neur2sp_jax.cli.main import main

for words in (["--help"], ["--version"], *([name, "--help"] for name in sys.argv[1:])):
    assert main(words) == 0
print(*sys.modules)
"""
SOLVE = ("extensive", "--problem=shop.py:build", "--workers=1")


def test_help_loads_neither_numpy_nor_a_solver():
    *shown, modules = python("-c", HELP, *COMMANDS).splitlines()
    assert all(f"usage: neur2sp {name} [flags]" in shown for name in COMMANDS)
    assert n2.__version__ in shown
    assert not {"numpy", "scipy", "gurobipy", "highspy", "rich"} & set(modules.split())


def test_the_flags_repeat_the_librarys_values():
    library = {
        "NAMES": benchmarks.NAMES,
        "DECIMALS": DECIMALS,
        "SOLVERS": solvers.model.SOLVERS,
        "GUROBI_PRESETS": tuple(solvers.model.GUROBI_PRESETS),
        "RECIPES": tuple(n2.RECIPES),
        "DEFAULT_PIECES": DEFAULT_PIECES,
        "EVALUATION_WORK": EVALUATION_WORK,
        "FRESH_SCENARIOS": FRESH_SCENARIOS,
    }
    assert {name: getattr(flags, name) for name in library} == library


def test_report_finds_the_only_work_directory(cli, cli_json, monkeypatch):
    shop()
    report = ("report", "--time_limit=0", "--workers=1")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    cli_json(*SOLVE, "--output=solution.json")
    Path("runs/empty").mkdir(parents=True)
    status, _, error = cli(*report)
    assert status == 2 and "No work directory" in error
    cli_json(*SOLVE, "--workdir=runs/shop")
    assert Path(cli_json(*report)["report"]) == Path("runs/shop/report.html")
    cli_json(*SOLVE, "--workdir=other")
    status, _, error = cli(*report)
    assert status == 2 and f"other, {Path('runs/shop')}" in error and "--workdir" in error
    monkeypatch.chdir("other")
    assert cli_json(*report)["report"] == "report.html"


def test_a_missing_matplotlib_is_said_once_in_the_terminal(cli, cli_json, monkeypatch):
    shop()
    cli_json(*SOLVE, "--workdir=w")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, error = cli("report", "--workers=1", "--quiet")
    assert status == 0 and error.count("pip install matplotlib") == 1
    assert "What do I do?" in Path("w/report.html").read_text()
