"""Runs the paper's experiments under a preset, and writes each of its tables.

It resumes row by row, and several copies with different --problems can run at once. Labels and
sweeps that `launch/` left in WORKDIR/paper-PRESET-PROBLEM are reused, and so are the fits and rows
of `experiments.fast`. Results go to RESULTS/paper-PRESET/.
"""

import functools
import json
from collections.abc import Sequence
from pathlib import Path

import loky
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import OUTPUT, WORKDIR, Row, command, fast_workdir, record, recorded
from experiments.paper_tables import write_tables
from experiments.protocol import PRESETS, Preset, TestSet, candidates, test_sets
from neur2sp_jax.embedding import formulate

_PRESET = flags.DEFINE_enum("preset", "local", list(PRESETS), "The budget.")
_PROBLEMS = flags.DEFINE_list("problems", None, "Run only these of the preset's problems.")

_FLAGFILES = Path(__file__).parent.parent / "launch" / "flags"


def measure_fit(problem: n2.TwoStageProblem, method: str, preset: Preset, workdir: Path) -> Row:
    """Fit `icnn` or `relu` by the recipe paper, or `fast`, and keep the surrogate by that name."""
    name, place = problem.name, workdir
    if method == "fast":
        place = workdir if preset.fast_flags else fast_workdir(name)
        command("fit", f"--problem={name}", f"--workdir={place}", *preset.fast_flags)
        surrogate = n2.load_surrogate(place)
        labels = result = surrogate.info
        row = {"budget": " ".join(["defaults", *preset.fast_flags])}
    else:
        shared = [f"--flagfile={_FLAGFILES / name}.flags", f"--workdir={place}"]
        shared.append(f"--samples={preset.samples}")
        limit = ""
        if preset.label_work:
            shared.append(f"--label_work={preset.label_work}")
            limit = f" (work limit {preset.label_work})"
        labels = command("generate", *shared)
        stage = ("sweep", f"--configs={preset.configs}") if preset.configs else ("train",)
        result = command(*stage, *shared, f"--model={method}", f"--epochs={preset.epochs}")
        surrogate = n2.load_surrogate(place)
        search = f"{preset.configs} configs" if preset.configs else "published config"
        effort = f"{preset.samples} samples{limit}, {search}, {preset.epochs} epochs"
        row = {"budget": f"{effort}, {loky.cpu_count()} core(s)"}
        row |= {"samples": preset.samples, "epochs": preset.epochs}
    surrogate.save(workdir / f"{method}.npz")
    first, contexts = problem.first, surrogate.network.contexts(problem.test_set(4))
    added = formulate(surrogate.network, *contexts, first.lower, first.upper).integer
    return row | {
        "solver": result["solver"],
        "recourse_solves": result["recourse_solves"],
        "label_seconds": labels["seconds"]["label"] if method != "relu" else None,
        "train_seconds": result["seconds"]["train"],
        "mae": result["validation_mae"],
        "continuous": int((~added).sum() + (~first.integer).sum()),
        "integer": int(added.sum() + first.integer.sum()),
    }


def measure_head(problem: n2.TwoStageProblem, path: Path, test: TestSet, preset: Preset) -> Row:
    """The paper's methods give one decision, which is then evaluated."""
    limit = preset.surrogate_seconds
    try:
        found = n2.solve(problem, path, test.scenarios, gurobi_preset="paper", time_limit=limit)
    except n2.SolverError as error:
        return {"solver": "auto", "true": None, "seconds": limit, "status": str(error)}
    true = n2.evaluate(problem, found.x, test.scenarios, fresh=0)
    return _outcome(true, found.seconds["solve"]) | {
        "solver": found.solver,
        "status": found.status,
        "predicted": found.predicted_objective,
    }


def measure_fast(problem: n2.TwoStageProblem, path: Path, test: TestSet, preset: Preset) -> Row:
    """The verified decision. Its seconds include verifying."""
    key = {"problem": problem.name, "solver": "auto", "seed": 0, "scenarios": test.label}
    if not preset.fast_flags and (row := recorded("fast_solves", key)):
        kept = {name: row[name] for name in ("solver", "unproven", "predicted")}
        seconds = row["solve_seconds"] + row["verify_seconds"]
        return kept | {"true": row["verified"], "seconds": seconds}
    found = n2.solve(problem, path, test.scenarios, verify=candidates(problem.name))
    seconds = found.seconds["solve"] + found.seconds["verify"]
    return _outcome(found, seconds) | {"predicted": found.candidates[0]["predicted_objective"]}


def measure_extensive(problem: n2.TwoStageProblem, _: Path, test: TestSet, preset: Preset) -> Row:
    """The extensive form, with its incumbents over time."""
    limit = preset.extensive_seconds
    found = n2.extensive(problem, test.scenarios, time_limit=limit, gurobi_preset="paper")
    incumbents = [[round(point["seconds"], 3), point["objective"]] for point in found.history]
    return _outcome(found, found.seconds["extensive"]) | {
        "status": found.status,
        "budget": f"{limit:g} s",
        "incumbents": json.dumps(incumbents),
    }


def _outcome(found: n2.Solution, seconds: float) -> Row:
    return {
        "solver": found.solver,
        "true": found.objective,
        "unproven": found.unproven,
        "seconds": seconds,
    }


METHODS = {
    "icnn": measure_head,
    "relu": measure_head,
    "fast": measure_fast,
    "extensive": measure_extensive,
}


def main(_: Sequence[str]) -> None:
    folder = f"paper-{_PRESET.value}"
    for name in _PROBLEMS.value or PRESETS[_PRESET.value].problems:
        problem, workdir = n2.load_problem(name), Path(WORKDIR.value) / f"{folder}-{name}"
        preset = PRESETS[_PRESET.value].of(name)
        for method, measure in METHODS.items():
            key, path = {"problem": name, "method": method}, workdir / f"{method}.npz"
            if method != "extensive":
                fit = functools.partial(measure_fit, problem, method, preset, workdir)
                record(f"{folder}/fits", key, fit)
            for test in test_sets(name, preset):
                which = {"size": test.size, "set": test.label, "optimum": test.optimum}
                solve = functools.partial(measure, problem, path, test, preset)
                record(f"{folder}/solves", key | which, solve)
    write_tables(Path(OUTPUT.value) / folder)


if __name__ == "__main__":
    app.run(main)
