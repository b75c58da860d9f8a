"""Runs the paper's experiments under a preset, and writes each of its tables.

It resumes row by row, and several copies with different --problems can run at once. Labels and
sweeps that `launch/` left in WORKDIR/paper-PRESET-PROBLEM are reused. Results go to
RESULTS/paper-PRESET/.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

import loky
import numpy as np
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import OUTPUT, WORKDIR, Row, command, record
from experiments.paper_tables import HEADS, write_tables
from experiments.protocol import PRESETS, Preset, TestSet, test_sets
from neur2sp_jax.embedding import formulate

_PRESET = flags.DEFINE_enum("preset", "local", list(PRESETS), "The budget.")
_PROBLEMS = flags.DEFINE_list("problems", None, "Run only these of the preset's problems.")
_METHODS = flags.DEFINE_list("methods", [*HEADS, "extensive"], "Run only these methods.")
_DEVICE = flags.DEFINE_string("trained_on", None, "The device of sweeps that launch/ has left.")

_FLAGFILES = Path(__file__).parent.parent / "launch" / "flags"


def measure_fit(name: str, head: str, seed: int, preset: Preset, path: Path) -> Row:
    """Fit one head by the recipe paper, and keep its surrogate at `path`."""
    shared = [f"--flagfile={_FLAGFILES / name}.flags", f"--workdir={path.parent}"]
    shared.append(f"--samples={preset.samples}")
    limit = ""
    if preset.label_work:
        shared.append(f"--label_work={preset.label_work}")
        limit = f" (work limit {preset.label_work})"
    logs = path.parent.glob(f"paper/{head}/sweep/shard-*/seconds.json")
    sharded = sum(json.loads(log.read_text())["seconds"]["train"] for log in logs)
    stage = ["train", f"--training_seed={seed}"]
    if preset.configs:
        stage = ["sweep", f"--configs={preset.configs}", f"--halving={preset.halving}"]
        stage += ["--merge"] if sharded else []
    epochs = preset.epochs[head]
    result = command(stage[0], *shared, *stage[1:], f"--model={head}", f"--epochs={epochs}")
    problem, surrogate = n2.load_problem(name), n2.load_surrogate(path.parent)
    surrogate.save(path)
    first, contexts = problem.first, surrogate.network.contexts(problem.test_set(4))
    added = formulate(surrogate.network, *contexts, first.lower, first.upper).integer
    search = f"{preset.configs} configs" if preset.configs else "published config"
    search += " with halving" if preset.halving else ""
    effort = f"{preset.samples} samples{limit}, {search}, {epochs} epochs"
    return {
        "budget": f"{effort}, {_DEVICE.value or f'{loky.cpu_count()} core(s)'}",
        "member": result["member"],
        "solver": result["solver"],
        "recourse_solves": result["recourse_solves"],
        "label_seconds": result["seconds"]["label"],
        "train_seconds": sharded or result["seconds"]["train"],
        "mae": result["validation_mae"],
        "continuous": int((~added).sum() + (~first.integer).sum()),
        "integer": int(added.sum() + first.integer.sum()),
    }


@functools.cache
def _true_cost(name: str, x: tuple[float, ...], scenarios: str, work: float) -> Row:
    """Heads and seeds often agree on a decision, which is then priced once."""
    found = n2.evaluate(n2.load_problem(name), np.array(x), scenarios, fresh=0, work_limit=work)
    return {"true": found.objective, "unproven": found.unproven}


def measure_head(name: str, path: Path, test: TestSet, preset: Preset) -> Row:
    """The paper's methods give one decision, which is then evaluated."""
    limit, problem = preset.surrogate_seconds, n2.load_problem(name)
    try:
        found = n2.solve(
            problem, path, test.scenarios, gurobi_preset=preset.gurobi_preset, time_limit=limit
        )
    except n2.SolverError as error:
        return {"solver": "auto", "true": None, "seconds": limit, "status": str(error)}
    return _true_cost(name, tuple(found.x), test.scenarios, preset.evaluation_work) | {
        "solver": found.solver,
        "seconds": found.seconds["solve"],
        "status": found.status,
        "predicted": found.predicted_objective,
    }


def measure_extensive(name: str, test: TestSet, preset: Preset) -> Row:
    """The extensive form, with its incumbents over time."""
    limit, problem = preset.extensive_seconds, n2.load_problem(name)
    found = n2.extensive(problem, test.scenarios, time_limit=limit, gurobi_preset="paper")
    incumbents = [[round(point["seconds"], 3), point["objective"]] for point in found.history]
    return {
        "true": found.objective,
        "unproven": found.unproven,
        "solver": found.solver,
        "seconds": found.seconds["extensive"],
        "status": found.status,
        "budget": f"{limit:g} s",
        "incumbents": json.dumps(incumbents),
    }


def run_method(folder: str, name: str, method: str, seed: int, preset: Preset) -> None:
    """Record one method's fit, and its solve of each test set."""
    key = {"problem": name, "method": method, "seed": seed}
    if method in HEADS:
        path = Path(WORKDIR.value) / f"{folder}-{name}" / f"{method}-{seed}.npz"
        fit = functools.partial(measure_fit, name, method, seed, preset, path)
        record(f"{folder}/fits", key, fit)
        measure, tests = functools.partial(measure_head, name, path), test_sets(name, preset)
    else:
        measure = functools.partial(measure_extensive, name)
        tests = test_sets(name, preset.for_extensive())
    for test in tests:
        which = {"size": test.size, "set": test.label, "optimum": test.optimum}
        record(f"{folder}/solves", key | which, functools.partial(measure, test, preset))


def main(_: Sequence[str]) -> None:
    folder = f"paper-{_PRESET.value}"
    for name in _PROBLEMS.value or PRESETS[_PRESET.value].problems:
        preset = PRESETS[_PRESET.value].of(name)
        for method in _METHODS.value:
            for seed in range(preset.seeds if method in HEADS else 1):
                run_method(folder, name, method, seed, preset)
    write_tables(Path(OUTPUT.value) / folder)


if __name__ == "__main__":
    app.run(main)
