"""The five studies as builders."""

import runpy

import numpy as np
import pytest

import neur2sp_jax as n2
from tests.builders import ROOT


def as_builder(study, monkeypatch):
    """The study's problem, and a function that writes a scenario into the study's own model."""
    given, from_gurobi = [], n2.from_gurobi
    monkeypatch.setattr(n2, "from_gurobi", lambda *args: given.extend(args) or from_gurobi(*args))
    problem = runpy.run_path(f"{ROOT}/experiments/studies/{study}.py")["problem"]()
    model, _, random, _ = given

    def build(scenario):
        for entry in random:
            value = entry.scale * scenario[entry.name]
            if entry.kind == "coefficient":
                model.chgCoeff(entry.row, entry.column, value)
            elif entry.kind == "rhs":
                entry.row.RHS = value
            else:
                entry.column.setAttr({"cost": "Obj", "upper": "UB"}[entry.kind], value)
        return model

    return problem, build


@pytest.mark.parametrize("study", ["commitment", "expansion", "network", "nurses", "relief"])
def test_a_study_as_a_builder_has_the_same_true_costs(study, monkeypatch):
    problem, build = as_builder(study, monkeypatch)
    history = dict(zip(problem.scenario_names, problem.test_set(30).values.T, strict=True))
    families = list(dict.fromkeys(name.partition("[")[0] for name in problem.first.names))
    built = n2.from_builder(build, families, history)
    assert built.first.names == problem.first.names

    scenarios = problem.test_set(2, 1).values
    x = np.zeros(problem.first.size)
    costs = [n2.evaluate(p, x, scenarios, fresh=0, workers=1).objective for p in (problem, built)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)
    ours, theirs = (
        vars(p.recourse.realise(scenarios, np.ones((2, len(x))))) for p in (problem, built)
    )
    for part in ours.keys() - {"hessians"}:
        np.testing.assert_allclose(ours[part], theirs[part], rtol=1e-12)
