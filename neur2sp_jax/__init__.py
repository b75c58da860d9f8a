"""Two-stage stochastic programs solved through a learned, convex recourse cost.

`__all__` here and in `neur2sp_jax.embedding` is the public API. Only training loads JAX.
"""

from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate, load_surrogate
from neur2sp_jax.errors import (
    InputError,
    Interrupted,
    Neur2SPError,
    RecourseError,
    SolverError,
    TrainingError,
)
from neur2sp_jax.formats.gurobi_model import from_gurobi
from neur2sp_jax.problem import RandomEntry, ScenarioSet, Stage, TwoStageProblem, with_slack
from neur2sp_jax.workflow.baselines import evaluate, extensive
from neur2sp_jax.workflow.diagnosis import Diagnosis, diagnose
from neur2sp_jax.workflow.fitting import fit
from neur2sp_jax.workflow.loading import load_problem, load_scenarios
from neur2sp_jax.workflow.recipes import RECIPES, Recipe
from neur2sp_jax.workflow.solution import Solution
from neur2sp_jax.workflow.solving import solve

__version__ = "0.1.0"

__all__ = [
    "RECIPES",
    "Diagnosis",
    "ExtrapolationWarning",
    "InputError",
    "Interrupted",
    "Neur2SPError",
    "RandomEntry",
    "Recipe",
    "RecourseError",
    "ScenarioSet",
    "Solution",
    "SolverError",
    "Stage",
    "Surrogate",
    "TrainingError",
    "TwoStageProblem",
    "diagnose",
    "evaluate",
    "extensive",
    "fit",
    "from_gurobi",
    "load_problem",
    "load_scenarios",
    "load_surrogate",
    "solve",
    "with_slack",
]
