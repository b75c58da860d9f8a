"""The builder in a new environment that holds numpy, scipy, gurobipy and this package."""

import json
import subprocess
import sysconfig
import venv
from importlib import metadata
from pathlib import Path

import gurobipy as gp
import numpy as np
import pytest

import neur2sp_jax as n2
from neur2sp_jax.embedding import add_surrogate
from neur2sp_jax.solvers import licence
from tests.embedding.test_maxout import SIZE, pairs, plants, surrogate_of

BELOW_SOLVERS = {"_base", "problem", "embedding"}
EMBED = """
import json, sys
from neur2sp_jax.embedding import *
loaded = list(sys.modules)

import gurobipy as gp
import numpy as np
from neur2sp_jax import CVaR

surrogate, model = load_surrogate(sys.argv[1]), gp.Model()
x = model.addMVar(len(surrogate.names), ub=6, vtype="I", obj=np.array(json.loads(sys.argv[3])))
model.addConstr(x.sum() <= 14)
added = add_surrogate(model, surrogate, x, sys.argv[2], risk=CVaR(0, 0), refine=sys.argv[4] == "1")
added.output.Obj = 1
model.optimize()
while sys.argv[4] == "0" and added.tighten():
    model.optimize()
print(json.dumps([loaded, x.X.tolist(), added.get_error(), list(sys.modules)]))
"""


def folders(modules):
    return {name.split(".")[1] for name in modules if name.startswith("neur2sp_jax.")}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """Runs code in the environment. Its packages are links to those here, so it needs no index."""
    folder = tmp_path_factory.mktemp("alone")
    venv.create(folder, symlinks=True)
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    sources = {Path(n2.__file__).parent}
    for package in map(metadata.distribution, ("numpy", "scipy", "gurobipy")):
        sources |= {
            Path(package.locate_file(f.parts[0])) for f in package.files if f.parts[0] != ".."
        }
    for source in sources:
        (Path(paths["purelib"]) / source.name).symlink_to(source, source.is_dir())

    def run(code, *arguments):
        command = [Path(paths["scripts"]) / "python", "-I", "-c", code, *arguments]
        return subprocess.run(command, capture_output=True, text=True, cwd=folder)

    assert "No module named 'highspy'" in run("import highspy").stderr
    return run


@pytest.mark.parametrize(
    ("count", "refine"), [(4, 1), (60, 1), (60, 0)], ids=["written out", "held by cuts", "pure"]
)
def test_a_surrogate_loads_and_decides_well_with_no_other_package(alone, tmp_path, count, refine):
    problem, values = plants(integer=True), pairs(count, 6)[1]
    files = tmp_path / "surrogate.npz", tmp_path / "scenarios.csv"
    surrogate_of(problem).save(files[0])
    np.savetxt(files[1], values, delimiter=",", header=",".join(problem.scenario_names))
    done = alone(EMBED, *files, str(problem.first.cost.tolist()), str(refine))
    assert done.returncode == 0 and not done.stderr, done.stderr
    loaded, x, error, at_last = json.loads(done.stdout.splitlines()[-1])
    assert folders(loaded) == BELOW_SOLVERS and "gurobipy" not in loaded
    assert sum(name.startswith("neur2sp_jax") for name in loaded) <= 28
    assert not {"scipy.optimize", "scipy.stats"} & set(at_last)
    later = folders(at_last) - BELOW_SOLVERS - {"tables", "exact"}
    assert later == ({"minimise", "solvers"} if count > 4 and refine else set())
    reached = n2.evaluate(problem, np.round(x), values, fresh=0, workers=1).objective
    assert len(x) == SIZE and error < 0.01 * reached
    assert reached <= 1.02 * n2.extensive(problem, values, workers=1).objective


def test_a_model_that_needs_highs_says_what_to_install(alone):
    code = (
        "from neur2sp_jax import Stage, solvers as s;"
        "s.solve_model(s.LinearModel.of_stage(a := Stage([1]), a.cost), s.SolverOptions('highs'))"
    )
    assert "pip install highspy" in alone(code).stderr.splitlines()[-1]


def test_without_a_solver_for_its_own_models_the_builder_warns_and_stays_valid(monkeypatch, caplog):
    problem, values = plants(integer=True), pairs(60, 6)[1]
    surrogate = surrogate_of(problem)
    with gp.Model(env=licence.gurobi_environment()) as model:
        x = model.addMVar(SIZE, ub=6, vtype="I", obj=problem.first.cost)
        model.addConstr(x.sum() <= 14)
        monkeypatch.setattr(licence, "find_spec", lambda name: None)
        monkeypatch.setattr(licence, "_refusal", lambda *_, **__: "its licence is too small")
        added = add_surrogate(model, surrogate, x, values)
        monkeypatch.undo()
        assert "pip install highspy" in caplog.text
        added.output.Obj = 1
        model.optimize()
        while added.tighten():
            model.optimize()
        assert added.get_error() < 1e-3 * surrogate.predict(x.X, values)
