"""`neur2sp generate`."""

from absl.flags import FlagValues

from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.outcome import Outcome
from neur2sp_jax.recourse.outcomes import solver_names
from neur2sp_jax.report import text


def run(values: FlagValues) -> Outcome:
    problem, workdir = inputs.locate(values)
    with inputs.job(values, problem, workdir) as job:
        dataset = job.generate(inputs.share(values))
    data = {
        "problem": problem.name,
        "data": str(workdir.data(job.recipe)),
        "complete": bool(dataset),
    }
    if dataset:
        data |= {
            "samples": len(dataset.samples),
            "recourse_solves": dataset.recourse_solves,
            "solver_calls": dataset.outcomes.solver_calls,
            "limited_solves": int(dataset.outcomes.limited.sum()),
            "solver": solver_names(dataset.outcomes.solvers),
        }
    data["seconds"] = job.watch.read()
    return Outcome(data, text.facts(data))
