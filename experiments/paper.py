"""Runs the paper's experiments under a preset, and writes each of its tables.

It resumes row by row. Labels and sweeps that `launch/` left in WORKDIR/paper-PRESET-PROBLEM are
reused. Results go to RESULTS/paper-PRESET/.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

from absl import app, flags

import neur2sp_jax as n2
from experiments.common import OUTPUT, WORKDIR, Row, command, record
from experiments.paper_tables import write_tables
from experiments.protocol import PRESETS, Preset, test_sets
from neur2sp_jax.embedding import formulate

_PRESET = flags.DEFINE_enum("preset", "local", list(PRESETS), "The budget.")
_PROBLEMS = flags.DEFINE_list("problems", None, "Run only these of the preset's problems.")

_FLAGFILES = Path(__file__).parent.parent / "launch" / "flags"


def measure_fit(problem: n2.TwoStageProblem, method: str, preset: Preset, workdir: Path) -> Row:
    """Fit `icnn` or `relu` by the recipe paper, or `fast`, and keep the surrogate by that name."""
    name, place = problem.name, f"--workdir={workdir}"
    if method == "fast":
        samples, epochs = (
            preset.fast_samples,
            [f"--epochs={preset.fast_epochs}"] * bool(preset.fast_epochs),
        )
        labels = result = command(
            "fit", f"--problem={name}", place, f"--samples={samples}", *epochs
        )
        budget = f"{samples:,} solves"
    else:
        samples = preset.fewer_samples.get(name, preset.samples)
        shared = (f"--flagfile={_FLAGFILES / name}.flags", place, f"--samples={samples}")
        labels = command("generate", *shared)
        stage = ("sweep", f"--configs={preset.configs}") if preset.configs else ("train",)
        result = command(*stage, *shared, f"--model={method}", f"--epochs={preset.epochs}")
        budget = f"{samples:,} samples, {preset.configs or 'best'} configs, {preset.epochs} epochs"
    surrogate, first = n2.load_surrogate(workdir), problem.first
    surrogate.save(workdir / f"{method}.npz")
    contexts = surrogate.network.contexts(problem.test_set(4))
    added = formulate(surrogate.network, *contexts, first.lower, first.upper).integer
    return {
        "budget": budget,
        "solver": result["solver"],
        "label_seconds": labels["seconds"]["label"],
        "train_seconds": result["seconds"]["train"],
        "mae": result["validation_mae"],
        "continuous": int((~added).sum() + (~first.integer).sum()),
        "integer": int(added.sum() + first.integer.sum()),
    }


def measure_solve(
    problem: n2.TwoStageProblem, method: str, scenarios: str, preset: Preset, workdir: Path
) -> Row:
    """The paper's methods give their one decision; `fast` verifies eight."""
    if method == "extensive":
        found = n2.extensive(
            problem, scenarios, time_limit=preset.extensive_seconds, gurobi_preset="paper"
        )
        incumbents = json.dumps([[point["seconds"], point["objective"]] for point in found.history])
        row = {"budget": f"{preset.extensive_seconds:g} s", "incumbents": incumbents}
        return row | {
            "solver": found.solver,
            "true": found.objective,
            "seconds": found.seconds["extensive"],
        }
    options = {"verify": 8} if method == "fast" else {"gurobi_preset": "paper"}
    found = n2.solve(problem, workdir / f"{method}.npz", scenarios, **options)
    true = (
        found.objective
        if method == "fast"
        else n2.evaluate(problem, found.x, scenarios, fresh=0).objective
    )
    seconds = found.seconds["solve"] + found.seconds.get("verify", 0)
    return {
        "solver": found.solver,
        "true": true,
        "predicted": found.predicted_objective,
        "seconds": seconds,
    }


def main(_: Sequence[str]) -> None:
    preset, folder = PRESETS[_PRESET.value], f"paper-{_PRESET.value}"
    for name in _PROBLEMS.value or preset.problems:
        problem, workdir = n2.load_problem(name), Path(WORKDIR.value) / f"{folder}-{name}"
        for method in ("icnn", "relu", "fast", "extensive"):
            key = {"problem": name, "method": method}
            if method != "extensive":
                record(
                    f"{folder}/fits",
                    key,
                    functools.partial(measure_fit, problem, method, preset, workdir),
                )
            for size, label, scenarios in test_sets(name, preset):
                measure = functools.partial(
                    measure_solve, problem, method, scenarios, preset, workdir
                )
                record(f"{folder}/solves", key | {"size": size, "set": f"set {label}"}, measure)
    write_tables(Path(OUTPUT.value) / folder)


if __name__ == "__main__":
    app.run(main)
