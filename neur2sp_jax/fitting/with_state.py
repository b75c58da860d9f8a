"""The fit of a problem with a state: its cost-to-go and, if a period is large, its recourse too."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neur2sp_jax._base.arrays import Array
from neur2sp_jax._base.errors import InputError
from neur2sp_jax.cost_to_go.augmented import augmented, with_inputs
from neur2sp_jax.cost_to_go.dates import dates_and_names
from neur2sp_jax.cost_to_go.periods import is_small
from neur2sp_jax.embedding.surrogate.file import Surrogate
from neur2sp_jax.embedding.surrogate.network import Dense
from neur2sp_jax.embedding.surrogate.quality import FitWarning, limits_of
from neur2sp_jax.fitting.job import Job, open_job
from neur2sp_jax.fitting.recipes import RECIPES
from neur2sp_jax.problem import Discrete, TwoStageProblem
from neur2sp_jax.problem.history import history_record
from neur2sp_jax.problem.scenarios.derivation import positions
from neur2sp_jax.solvers import SolverOptions

_GAP, _WORK = 1e-3, 2.0  # Where a MIP solver may stop on a simulated period.


def fit_with_state(job: Job, run_fit: Callable[[Job], Surrogate]) -> Surrogate:
    """The surrogate of the cost-to-go. `run_fit` learns an ordinary problem's recourse."""
    problem, recipe = job.problem, job.recipe
    if recipe.model != "icnn" or not recipe.single:
        raise InputError("A cost-to-go is an ICNN. Use the recipe 'fast' with the model 'icnn'.")
    if problem.known is None or problem.derivation is None:
        raise InputError("This is one period's problem. Fit the one that has the whole history.")
    small, limit = is_small(problem), recipe.time_limit
    limit = limit if small or limit is None else limit / 2  # The recourse gets as much.
    options = SolverOptions(job.evaluator.options.solver, _GAP, _WORK, light=True)
    samples = None if recipe.samples == RECIPES["fast"].samples else recipe.samples
    with job.watch("cost_to_go"):
        from neur2sp_jax.cost_to_go.learning import learn

        learned = learn(
            *(problem, samples, recipe.configs, recipe.seed, options, job.evaluator.workers),
            np.inf if limit is None else limit,
            job.evaluator.folder and job.head,
        )
    dates, names = dates_and_names(problem.derivation)
    first, left_out = learned.network.encoder.psi1[0], {*problem.state, *(names[k] for k in dates)}
    context = tuple(name for name in names if name not in left_out)
    first = Dense(first.weight[positions(context, names)], first.bias)
    network = with_inputs(learned.network, first, list(range(len(problem.state))))
    info = {
        "problem": problem.name,
        "sense": "maximize" if problem.maximize else "minimize",
        **{"recipe": recipe.name, "model": recipe.model, "seed": recipe.seed},
        "discount": problem.discount,
        "period_solves": learned.solves,
        "policy": learned.policy,
        "history": history_record(problem),
    }
    surrogate = Surrogate(
        *(network, tuple(problem.state.values()), context, problem.recourse.fingerprint),
        maximize=problem.maximize,
        info=info,
        state=problem.state,
    )
    if learned.hurried and limit is not None:
        job.note_time_ran_out(job.head)
    if not small:
        period = _visiting(augmented(problem, surrogate), problem, learned.states, job.rng(0))
        own = replace(recipe, time_limit=limit, searches=None)
        workers = job.evaluator.workers
        shared = options.solver, workers.client or workers.count, job.memory_gb
        with job.watch("recourse"), open_job(period, own, job.head / "period", *shared) as inner:
            recourse = replace(run_fit(inner), first_limits=limits_of(problem.first))
        surrogate = replace(surrogate, period=recourse)
    if (saving := learned.policy["saving"]) and (saving["upper"] or 0) < 0:
        text = "In simulation this policy cost more than the myopic one. Backtest it before use."
        warnings.warn(text, FitWarning, stacklevel=4)
    return replace(surrogate, info=info | {"seconds": job.watch.read()})


def _visiting(
    period: TwoStageProblem, problem: TwoStageProblem, states: Array, rng: np.random.Generator
) -> TwoStageProblem:
    """`period`, with a history whose days begin in the `states` that the policy visits."""
    known, derivation = period.known, period.derivation
    assert known is not None and derivation is not None
    values = known.history.values.copy()
    values[:, positions(list(problem.state), derivation.names)] = rng.choice(states, len(values))
    known = replace(known, history=replace(known.history, values=values))
    first = known.usual_stage(period.first, derivation)
    return replace(period, first=first, distribution=Discrete(known.history), known=known)
