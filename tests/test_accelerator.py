"""The command for someone who has a GPU: its labels, its measurements and its tables."""

import json

import numpy as np
import pytest

import neur2sp_jax as n2
from experiments import accelerator_runs, accelerator_summary
from neur2sp_jax.tables.output import write_csv
from tests.builders import ROOT, python

WITHOUT_SOLVERS = """
import sys
sys.modules.update(gurobipy=None, highspy=None, piqp=None)
from absl import app, flags
from experiments import accelerator
accelerator.isolated = lambda function: function()
try:
    accelerator.main(flags.FLAGS(["accelerator"]))
except app.UsageError as error:
    print(error)
"""


def test_the_enumerated_labels_are_the_solvers():
    examples, problem = accelerator_runs.investments(6), n2.load_problem("invp_b_e")
    for index, (x, label) in enumerate(zip(examples.decisions, examples.labels, strict=True)):
        own = examples.scenarios[slice(*examples.offsets[index : index + 2])]
        total = n2.evaluate(problem, x, own, fresh=0, workers=1).objective
        assert total == pytest.approx(problem.first.cost @ x + label)


def test_it_loads_without_a_solver_and_says_when_there_is_no_accelerator(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert "finds no accelerator" in python("-c", WITHOUT_SOLVERS, cwd=ROOT)


def test_the_planners_constants_are_recovered_from_times(tmp_path):
    work = np.array([[4e12, 250], [1e12, 31], [2e10, 125], [5e9, 62]])
    timed = np.column_stack([work, work @ [1 / 3e13, 2e-4]]).tolist()
    header = ["device", "cores", "jax", "samples", "configs", "epochs", "way", "work"]
    ways = {"stacked": timed[:2], "alone": timed[2:]}
    rows = [["gpu", 1, "1", 1, 1, 1, way, json.dumps(each)] for way, each in ways.items()]
    write_csv(tmp_path / "accelerator_epochs.csv", header, rows)
    assert accelerator_summary.planner_constants(tmp_path) == pytest.approx((3e13, 2e-4, 0))
