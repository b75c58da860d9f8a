"""Changes one choice of the recipe paper at a time, and measures the effect on validation data.

It shares its labels with `experiments.paper --preset=local`. Writes causes.csv.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from absl import app

import neur2sp_jax as n2
from experiments.common import WORKDIR, Row, record
from experiments.protocol import PRESETS
from neur2sp_jax.embedding import formulate
from neur2sp_jax.embedding.surrogate.network import Network
from neur2sp_jax.fitting.job import open_job
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.rounds import first_labels
from neur2sp_jax.learning.config import Config, Training
from neur2sp_jax.learning.examples import Examples
from neur2sp_jax.learning.model import packing, units
from neur2sp_jax.learning.model.export import export
from neur2sp_jax.learning.sweep import members, runtime
from neur2sp_jax.learning.sweep.group import GroupRun, Task
from neur2sp_jax.learning.sweep.leaderboard import Entry
from neur2sp_jax.learning.sweep.planner import plan_groups
from neur2sp_jax.readers.benchmarks.configurations import paper_configuration

CASES: dict[tuple[str, str], dict[str, Any]] = {
    ("invp_i_e", "icnn"): {},
    ("cflp_10_10", "relu"): {"embed1": 32, "embed2": 16},  # The published encoder is far slower.
    ("sslp_15_45", "icnn"): {},
    ("sslp_15_45", "relu"): {},
}
"""Problems and heads, with their changes to the published configuration."""

_VALIDATION_SEED, _SSLP_CAP = 777, 500


@dataclass(frozen=True)
class Setup:
    """What one training applies: `config` is in the network's own units, unlike `published`."""

    published: Config
    config: Config
    training: Training
    head_scale: float
    label_deviation: float
    raw: bool = False

    def configured(self, **changes: float) -> "Setup":
        """With other hyperparameters."""
        return replace(self, config=replace(self.config, **changes))

    def trained(self, **changes: Any) -> "Setup":
        """With other shared settings."""
        return replace(self, training=replace(self.training, **changes))


VARIANTS: dict[str, Callable[[Setup], Setup]] = {
    "The recipe": lambda s: s,
    "Raw units throughout": lambda s: replace(s, config=s.published, head_scale=1.0, raw=True),
    "Penalties over the variance": lambda s: s.configured(
        l1=s.published.l1 / s.label_deviation**2, l2=s.published.l2 / s.label_deviation**2
    ),
    "A tenth of the rate": lambda s: s.configured(learning_rate=s.published.learning_rate / 10),
    "A constant rate": lambda s: s.trained(cosine=False),
    "Full-sized first weights": lambda s: replace(s, head_scale=1.0),
    "One dropout mask a set in psi1": lambda s: s.trained(pooling="scenario"),
    "No dropout": lambda s: s.configured(dropout=0.0),
    "A quarter of the updates": lambda s: s.trained(epochs=s.training.epochs // 4),
    "Capped labels as exact": lambda s: s.trained(floor=None),
    "MSE on capped labels": lambda s: s.trained(huber=None),
}


class _RawTask(Task):
    """Inputs and labels as they come, as in the authors' code."""

    @functools.cached_property
    def scaling(self) -> packing.Standardisation:
        sizes = self.examples.decisions.shape[1], self.examples.scenarios.shape[1]
        decision, scenario = (packing.Scale(np.zeros(n), np.ones(n), np.arange(n)) for n in sizes)
        return packing.Standardisation(decision, scenario, 0.0, 1.0)


@functools.cache
def prepared(name: str, head: str) -> tuple[Examples, Setup]:
    """The local preset's labels, and what the recipe does with them."""
    problem, preset = n2.load_problem(name), PRESETS["local"].of(name)
    recipe = make_recipe(
        "paper",
        model=head,
        epochs=preset.epochs[head],
        halving=False,
        label_work=preset.label_work,
        label_cap=_SSLP_CAP if name.startswith("sslp") else None,
    )
    with open_job(problem, recipe, Path(WORKDIR.value) / f"paper-local-{name}") as job:
        examples = first_labels(job).examples
    published = Config(**paper_configuration(name, head) | CASES[name, head])
    training = recipe.training(problem, len(examples))
    deviation = packing.fit_scaling(examples).label_deviation
    config, scale = (
        units.standardised(published, training, deviation),
        units.head_scale(training, deviation),
    )
    return examples, Setup(published, config, replace(training, raw_units=False), scale, deviation)


def train(examples: Examples, setup: Setup) -> tuple[Network, Entry]:
    """The best epoch's network. Every variant starts from the same random draw."""
    config, training = setup.config, setup.training
    task = (_RawTask if setup.raw else Task)(examples, training)
    drawn = task.initial_state(setup.published, config.widths)
    (group,) = plan_groups({0: config}, training.epochs, task.workload(None))
    state = members.with_scaled_head(drawn, setup.head_scale)
    run = GroupRun(task, group, [Entry(0, config)], [state], 0)
    for epoch in range(1, training.epochs + 1):
        run.advance(epoch % training.validate_every == 0 or epoch == training.epochs)
    module = members.make_network(config.widths, config.depth, training)
    return export(module, run.states()[0].best, task.scaling, "set"), run.entries[0]


def measure(name: str, examples: Examples, setup: Setup) -> Row:
    """The errors, and the decision for scenarios that are in no test set."""
    problem, (network, entry) = n2.load_problem(name), train(examples, setup)
    first, count = problem.first, 2000 if name.startswith("invp") else 100
    scenarios = problem.sample(np.random.default_rng(_VALIDATION_SEED), count)
    names = first.names, problem.scenario_names
    surrogate = n2.Surrogate(network, *names, problem.recourse.fingerprint)
    found = n2.solve(problem, surrogate, scenarios, time_limit=PRESETS["local"].surrogate_seconds)
    contexts = network.contexts(scenarios)
    added = formulate(network, *contexts, first.lower, first.upper, minimised=True)
    _, train_mae, validation_mae = min(entry.curve, key=lambda point: point[2])
    return {
        "train_mae": train_mae,
        "validation_mae": validation_mae,
        "true": n2.evaluate(problem, found.x, scenarios, fresh=0).objective,
        "binaries": int(added.integer.sum()),
        "solve_seconds": found.seconds["solve"],
    }


def main(_: Sequence[str]) -> None:
    runtime.enable_compilation_cache()
    for name, head in CASES:
        examples, recipe = prepared(name, head)
        for number, (title, change) in enumerate(VARIANTS.items()):
            if change(recipe) != recipe or not number:
                key = {"problem": name, "head": head, "variant": title}
                record("causes", key, functools.partial(measure, name, examples, change(recipe)))


if __name__ == "__main__":
    app.run(main)
