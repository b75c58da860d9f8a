"""Names that load on first use are the ones that editors see."""

import ast
import importlib
from pathlib import Path

import pytest

from tests.builders import python

RELEASED = """
import pickle
import neur2sp_jax as n2

assert set(n2.__all__) <= set(dir(n2)) and not hasattr(n2, "missing")
assert n2.embedding.add_surrogate and n2.errors.InputError is n2.InputError
assert n2.problem.two_stage.TwoStageProblem is n2.TwoStageProblem
assert n2.benchmarks.cflp and n2.solvers.SolverOptions and n2.loading.load_problem
assert pickle.loads(pickle.dumps(n2.fit)) is n2.fit
from neur2sp_jax import *
print(solve.__name__)
"""


@pytest.mark.parametrize("name", ["neur2sp_jax", "neur2sp_jax.problem"])
def test_every_name_is_the_one_that_a_type_checker_sees(name):
    package = importlib.import_module(name)
    tree = ast.parse(Path(package.__file__).read_text())
    [block] = [node for node in tree.body if isinstance(node, ast.If)]
    typed = {
        alias.name: getattr(importlib.import_module(line.module), alias.name)
        for line in block.body
        for alias in line.names
    }
    assert typed == {name: getattr(package, name) for name in package.__all__}


def test_submodules_are_still_attributes_of_the_package():
    assert python("-c", RELEASED) == "solve\n"
