"""mpi-sppy's models and folders, against mpi-sppy itself."""

import json

import pyomo.environ as pyo
import pytest
from mpisppy.extensions.scenario_lp_mps_files import Scenario_lp_mps_files
from mpisppy.opt.ef import ExtensiveForm
from mpisppy.opt.ph import PH
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils

import neur2sp_jax as n2
from neur2sp_jax.readers.libraries.mpisppy_model import read_folder
from tests.readers.models import farmer

NAMES = ["bad", "fair", "good"]
ODDS = {"bad": 0.6, "fair": 0.3, "good": 0.1}


def awkward(name):
    """A random first-stage cost, bound and row, a random constant, and a fixed variable."""
    m = farmer(name, probabilities=ODDS)
    m.cost.expr += NAMES.index(name) * (1000 + 40 * m.acres[0])
    m.acres[2].setub(200 + 10 * NAMES.index(name))
    if name == "fair":
        m.rotation = pyo.Constraint(expr=m.acres[1] >= 130)
        m.sell[0].fix(5)
    return m


def their_optimum(creator):
    options = {"solver": "appsi_highs", "turn_off_names_check": True}
    form = ExtensiveForm(options, NAMES, creator, suppress_warnings=True)
    form.solve_extensive_form()
    return form.get_objective_value()


def test_the_farmer_has_its_published_optimum():
    problem = n2.from_mpisppy(farmer, NAMES, land=500)
    solution = n2.extensive(problem, workers=1)
    assert [solution.objective, their_optimum(farmer)] == pytest.approx([-108_390] * 2)
    assert solution.x == pytest.approx([170, 80, 250])
    assert problem.scenario_set().labels == tuple(NAMES)
    assert problem.scenario_names == tuple(f"acres[{c}]:feed[{c}]" for c in range(3))


def test_whatever_differs_between_scenarios_means_what_it_does_in_mpisppy():
    solution = n2.extensive(n2.from_mpisppy(awkward, NAMES), workers=1)
    assert solution.objective == pytest.approx(their_optimum(awkward))


def test_one_scenario_is_a_problem_too():
    problem = n2.from_mpisppy(farmer, ["fair"])
    assert n2.extensive(problem, workers=1).objective == pytest.approx(-118_600)


def test_three_stages_are_refused():
    def creator(name):
        m = farmer(name)
        m._mpisppy_node_list.append(ScenarioNode("ROOT_0", 1, 2, 0, [m.buy], m))
        return m

    with pytest.raises(n2.InputError, match="bad has 3 stages"):
        n2.from_mpisppy(creator, NAMES)


@pytest.fixture
def folder(tmp_path):
    """The files that mpi-sppy writes for `awkward`."""
    options = dict.fromkeys(["verbose", "display_progress", "convthresh", "PHIterLimit"], 0)
    options |= {"solver_name": "appsi_highs", "defaultPHrho": 1}
    options["write_lp_mps_extension_options"] = {"write_scenario_lp_mps_files_dir": tmp_path / "s"}
    ph = PH(options, NAMES, awkward, extensions=Scenario_lp_mps_files)
    ph.ph_main(finalize=False, attach_prox=False)
    return tmp_path / "s"


@pytest.mark.parametrize("removed", ["lp", "mps"])
def test_a_folder_that_mpisppy_wrote(folder, removed):
    for file in folder.glob(f"*.{removed}"):
        file.unlink()
    solution = n2.extensive(read_folder(folder), workers=1)
    assert solution.objective == pytest.approx(their_optimum(awkward))


def test_damaged_folders_are_refused(folder):
    tree = folder / "bad_nonants.json"
    content = json.loads(tree.read_text())
    content["treeData"]["nodes"]["ROOT_0"] = {}
    for text, message in [("[", "not in mpi-sppy's form"), (json.dumps(content), "3 stages")]:
        tree.write_text(text)
        with pytest.raises(n2.InputError, match=message):
            read_folder(folder)
    tree.unlink()
    with pytest.raises(n2.InputError, match=r"has no bad_nonants\.json"):
        read_folder(folder)


def test_variables_are_tied_by_position_and_surrogates_not_at_all():
    def creator(name):
        m, need = pyo.ConcreteModel(), 20 * (1 + NAMES.index(name))
        m.add_component(f"x_{name}", x := pyo.Var([0, 1], bounds=(0, 50)))
        m.add_component(f"late_{name}", late := pyo.Var(bounds=(0, None)))
        m.spare = pyo.Var(bounds=(0, 15))
        early = [x[1], x[0]] if name == "fair" else [x[0], x[1]]
        m.need = pyo.Constraint(expr=x[0] + 2 * x[1] + late + m.spare >= need)
        m.cost = pyo.Objective(expr=2 * x[0] + 5 * x[1] + 9 * late + 3 * m.spare)
        sputils.attach_root_node(m, 0, early, surrogate_nonant_list=[m.spare])
        return m

    problem = n2.from_mpisppy(creator, NAMES)
    assert n2.extensive(problem, workers=1).objective == pytest.approx(their_optimum(creator))
    assert problem.first.size == 2 and "late_good" not in problem.second.names
