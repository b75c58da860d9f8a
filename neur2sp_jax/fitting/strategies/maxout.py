"""A head with maxout units from LP duals, whose few ReLU neurons learn what those miss."""

import contextlib
import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

from neur2sp_jax._base.arrays import Array, digest
from neur2sp_jax._base.clock import OutOfTime
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax._base.tolerances import CANCELLATION, ROUNDING
from neur2sp_jax.embedding.surrogate.file import read_part, stored_parts
from neur2sp_jax.embedding.surrogate.maxout import Maxout
from neur2sp_jax.embedding.surrogate.network import Dense, Encoder, HeadLayer, Network
from neur2sp_jax.fitting.job import Job, Sweep
from neur2sp_jax.fitting.labels.duals import Duals, Lagrangian, recombined, solve_duals
from neur2sp_jax.fitting.labels.maxout_units import maxout_units, pinned_costs
from neur2sp_jax.fitting.recipes import RECIPES
from neur2sp_jax.fitting.schedule import affordable_share, solve_cost
from neur2sp_jax.fitting.trained import Labels, Trained
from neur2sp_jax.fitting.workdir import readable
from neur2sp_jax.learning.config import Config
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.sweep.leaderboard import Entry

FORMAT_VERSION = 1
_SPARSE = {"hidden": 32}
_DENSE, _DENSE_UP_TO = {"hidden": 64, "l1": 3e-5}, 200  # Inputs. With more, the LP would be slow.
_DENSE_TRAINING = {"huber": 1.0, "quota": 1000}  # Shortages are rare, and a median would miss them.
_SUBGRADIENT_SHARE = 0.05  # What is left of a subgradient is mostly noise of degenerate duals.
_WORK_A_SAMPLE = 3.0  # For duals, counted as by `solve_cost`.
_PAIRS_A_SAMPLE = 0.8  # At most. Further pairs hardly improve the cuts that are kept.
_PILOT = 0.12  # The share of the pairs on which each way of splitting is tried.
_SATURATED = 0.03  # With fewer cuts than this share of its pairs, the pilot has met them all.
_SPLITS = ((0.22, False), (0.22, True), (0.11, True), (0.11, False))
_GUIDES = 0.1  # Units that miss less than this share of the labels' deviation guide searches alone.
_CLOSE = 0.005  # Below this share, neurons would only learn noise.
_CHUNK = 250
_DUALS_SHARE = 0.5  # Of the time until training must end.


def trained(job: Job, labels: Labels, sweep: Sweep) -> list[Trained]:
    """The best such network, unless the recourse gives no cuts.

    Nothing is trained if the units match the labels up to a constant, or nearly so. Before the
    last round the units only guide searches, so they may miss more, and a large model trains none.
    """
    folder = sweep.folder.with_name(f"{sweep.folder.name}-maxout")
    layer: Maxout | None
    if (path := folder / "maxout.npz").exists():
        with readable(path, "Remove its folder to train again."):
            layer = read_part(read_npz(path, "maxout", FORMAT_VERSION)[1], "maxout", Maxout)
    else:
        with job.stage("duals", folder):
            layer = _units(job, labels.examples, sweep)
        if layer is None:
            return []
        write_npz(path, "maxout", FORMAT_VERSION, {}, stored_parts(maxout=layer))
    costs, missed = labels.examples.labels, _missed(labels.examples, layer)
    exact = np.ptp(missed) <= CANCELLATION * np.ptp(costs) + ROUNDING * abs(costs).max()
    close = _GUIDES if sweep.effort < 1 else _CLOSE
    unaffordable = sweep.effort < 1 and affordable_share(job.problem) < 1
    if exact or unaffordable or deviation(missed) <= close * deviation(costs):
        return [_untrained(labels, layer, folder)]
    rest = _residuals(labels.examples, layer)
    if job.problem.recourse.quadratic:  # There the neurons must learn all of the curvature.
        sweep = replace(sweep, folder=folder)
    else:
        source = f"{labels.examples.fingerprint} {digest(layer.constant)}"
        rest, sweep = replace(rest, source=source), _for_residuals(job, sweep)
    (best,) = job.train(replace(labels, examples=rest), sweep)
    return [labels.trained(best.folder, best.entry, replace(best.network, maxout=layer))]


def without_neurons(trained: Trained) -> list[Trained]:
    """Its maxout units alone, if it has trained neurons beside them."""
    layer, folder = trained.network.maxout, trained.folder
    if layer is None or not trained.neurons:
        return []
    return [_untrained(trained, layer, folder.with_name(f"{folder.name}-alone"))]


def deviation(values: Array) -> float:
    """The mean distance from the median."""
    return float(abs(values - np.median(values)).mean())


def _untrained(labels: Labels, layer: Maxout, folder: Path) -> Trained:
    """The units and a constant, beside one neuron without weights. JAX is never imported."""
    examples, missed = labels.examples, _missed(labels.examples, layer)
    constant, size = np.median(missed), examples.decisions.shape[1]
    encoder = Encoder((Dense(np.zeros((examples.scenarios.shape[1], 1)), np.zeros(1)),), ())
    layers = tuple(
        HeadLayer(np.zeros((before, 1)), np.zeros((size, 1)), np.zeros((1, 1)), np.full(1, bias))
        for before, bias in enumerate((0.0, constant))
    )
    errors, held_out = abs(missed - constant), examples.validation
    curve = ((0, float(errors[~held_out].mean()), float(errors[held_out].mean())),)
    entry = Entry(0, Config(hidden=1, embed1=1, embed2=1, embed3=1), "finished", curve=curve)
    return labels.trained(folder, entry, Network("icnn", "scenario", encoder, layers, layer))


def _for_residuals(job: Job, sweep: Sweep) -> Sweep:
    """With settings for a small remainder, except for those that the user has given."""
    given, configs = job.recipe.space or {}, sweep.configs
    dense = len(np.unique(job.problem.recourse.technology.indices)) <= _DENSE_UP_TO
    share, by_default = affordable_share(job.problem), job.recipe.configs == RECIPES["fast"].configs
    if share < 1 and by_default:  # A large model trains one configuration.
        configs = {0: configs[0]}

    def narrowed(config: Config) -> Config:
        own: dict = {"slope_weight": _SUBGRADIENT_SHARE * config.slope_weight}
        own |= _DENSE if dense else _SPARSE
        return replace(config, **{name: value for name, value in own.items() if name not in given})

    return replace(
        sweep,
        configs={index: narrowed(config) for index, config in configs.items()},
        folder=sweep.folder.with_name(f"{sweep.folder.name}-residual"),
        effort=share * sweep.effort,
        changes=_DENSE_TRAINING if dense else {},
    )


def _units(job: Job, examples: Examples, sweep: Sweep) -> Maxout | None:
    """Try the full LP and a few splits on a pilot, and go on with the nearest to the labels."""
    if job.problem.recourse.quadratic:  # Its duals give no finite set of cuts.
        return pinned_costs(job.problem.recourse)
    rng, deadline = job.rng(1004), sweep.deadline.within(_DUALS_SHARE * sweep.deadline.left)
    full = Lagrangian.full(job.problem.recourse, examples.scenarios.mean(axis=0))
    count = job.recipe.samples * min(_PAIRS_A_SAMPLE, _WORK_A_SAMPLE / solve_cost(full.recourse))
    count = max(2, int(sweep.effort * count))
    pilot = max(1, int(_PILOT * count))
    pairs = recombined(examples.decisions, examples.scenarios, count, rng)

    def solved(lagrangian: Lagrangian, start: int, end: int) -> list[Duals]:
        parts = [slice(at, min(at + _CHUNK, end)) for at in range(start, end, _CHUNK)]
        tasks, found = [(pairs[0][part], pairs[1][part]) for part in parts], dict[int, Duals]()
        solve = functools.partial(solve_duals, lagrangian, job.evaluator.options, deadline)
        with contextlib.suppress(OutOfTime):
            found.update(job.evaluator.workers.map(solve, tasks, deadline))
        return [found[index] for index in sorted(found) if len(found[index].decisions)]

    def units(lagrangian: Lagrangian, duals: list[Duals]) -> Maxout | None:
        return maxout_units(lagrangian, Duals.joined(duals), rng) if duals else None

    duals = solved(full, 0, pilot)
    layer = units(full, duals)
    if duals and (layer is None or len(layer.constant) > _SATURATED * pilot):
        trials = [(_spread(examples, layer), full, duals)]
        for share, short_first in _SPLITS:
            split = full.split(Duals.joined(duals), share, short_first)
            if all(set(split.dualised) != set(other.dualised) for _, other, _ in trials):
                own = solved(split, 0, pilot)
                trials.append((_spread(examples, units(split, own)), split, own))
        _, best, duals = min(trials, key=lambda trial: trial[0])
        layer = units(best, duals + solved(best, pilot, count))
    if deadline.passed:
        job.note_time_ran_out(sweep.folder)
    return layer


def _spread(examples: Examples, layer: Maxout | None) -> float:
    return np.inf if layer is None else deviation(_missed(examples, layer))


def _missed(examples: Examples, layer: Maxout) -> Array:
    return examples.labels - layer(examples.decisions, examples.scenarios)


def _residuals(examples: Examples, layer: Maxout) -> Examples:
    assert examples.decision_slopes is not None and examples.scenario_slopes is not None
    pairs = examples.decisions, examples.scenarios
    by_decision, by_scenario = layer.subgradients(*pairs)
    return replace(
        examples,
        labels=examples.labels - layer(*pairs),
        decision_slopes=examples.decision_slopes - by_decision,
        scenario_slopes=examples.scenario_slopes - by_scenario,
    )
