"""Two-stage stochastic programs solved through a learned, convex recourse cost.

`__all__` here, in `neur2sp_jax.embedding` and in `neur2sp_jax.nn` is the public API. Each name here
loads its modules when it is first used, and only training loads JAX.
"""

from typing import TYPE_CHECKING

from neur2sp_jax._base.lazy import on_demand
from neur2sp_jax._base.moved import keep_released_paths

if TYPE_CHECKING:
    from neur2sp_jax._base.errors import (
        InputError,
        Interrupted,
        Neur2SPError,
        RecourseError,
        SolverError,
        TrainingError,
    )
    from neur2sp_jax.backtesting.replay import backtest
    from neur2sp_jax.backtesting.result import Backtest
    from neur2sp_jax.deciding.baseline import extensive
    from neur2sp_jax.deciding.evaluating import evaluate
    from neur2sp_jax.deciding.many import solve_many
    from neur2sp_jax.deciding.pypsa_results import to_pypsa
    from neur2sp_jax.deciding.results.solution import Solution
    from neur2sp_jax.deciding.solving import solve
    from neur2sp_jax.embedding import ExtrapolationWarning, Surrogate, load_surrogate
    from neur2sp_jax.embedding.surrogate.quality import FitWarning
    from neur2sp_jax.fitting.diagnosis import Diagnosis, diagnose
    from neur2sp_jax.fitting.fit import fit
    from neur2sp_jax.fitting.recipes import RECIPES, Recipe
    from neur2sp_jax.problem import (
        CVaR,
        RandomEntry,
        ScenarioSet,
        Stage,
        TwoStageProblem,
        with_slack,
    )
    from neur2sp_jax.readers.builder.from_builder import from_builder
    from neur2sp_jax.readers.function import from_function
    from neur2sp_jax.readers.libraries.gurobi_model import from_gurobi
    from neur2sp_jax.readers.libraries.linopy_model import from_linopy
    from neur2sp_jax.readers.libraries.mpisppy_model import from_mpisppy
    from neur2sp_jax.readers.libraries.pypsa_network import from_pypsa
    from neur2sp_jax.readers.loading import load_problem, load_scenarios
else:
    __getattr__, __dir__ = on_demand(
        __name__,
        {
            "backtesting.replay": "backtest",
            "backtesting.result": "Backtest",
            "deciding.baseline": "extensive",
            "deciding.evaluating": "evaluate",
            "deciding.many": "solve_many",
            "deciding.pypsa_results": "to_pypsa",
            "deciding.results.solution": "Solution",
            "deciding.solving": "solve",
            "embedding": "ExtrapolationWarning Surrogate load_surrogate",
            "embedding.surrogate.quality": "FitWarning",
            "_base.errors": (
                "InputError Interrupted Neur2SPError RecourseError SolverError TrainingError"
            ),
            "fitting.diagnosis": "Diagnosis diagnose",
            "fitting.fit": "fit",
            "fitting.recipes": "RECIPES Recipe",
            "readers.builder.from_builder": "from_builder",
            "readers.function": "from_function",
            "readers.libraries.gurobi_model": "from_gurobi",
            "readers.libraries.linopy_model": "from_linopy",
            "readers.libraries.mpisppy_model": "from_mpisppy",
            "readers.libraries.pypsa_network": "from_pypsa",
            "readers.loading": "load_problem load_scenarios",
            "problem": "CVaR RandomEntry ScenarioSet Stage TwoStageProblem with_slack",
        },
    )

keep_released_paths()

__version__ = "0.3.0"

__all__ = [
    "RECIPES",
    "Backtest",
    "CVaR",
    "Diagnosis",
    "ExtrapolationWarning",
    "FitWarning",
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
    "backtest",
    "diagnose",
    "evaluate",
    "extensive",
    "fit",
    "from_builder",
    "from_function",
    "from_gurobi",
    "from_linopy",
    "from_mpisppy",
    "from_pypsa",
    "load_problem",
    "load_scenarios",
    "load_surrogate",
    "solve",
    "solve_many",
    "to_pypsa",
    "with_slack",
]
