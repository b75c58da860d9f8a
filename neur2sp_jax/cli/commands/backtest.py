"""`neur2sp backtest`."""

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.messages import spelled
from neur2sp_jax.backtesting.replay import FOLDER, backtest
from neur2sp_jax.cli import inputs
from neur2sp_jax.cli.commands.solve import surrogate_for
from neur2sp_jax.cli.outcome import Outcome, require_other_file
from neur2sp_jax.readers.loading import load_function


def run(values: FlagValues) -> Outcome:
    if values.days is None:
        raise InputError("Give the days to replay with --days=FILE, a table like the history.")
    require_other_file("output", inputs.given(values, ("days", "known", "output")))
    carry = values.carry and load_function(values.carry, "--carry")
    problem, workdir = inputs.locate(values)
    decimal, ignore = inputs.table_options(values)
    result = backtest(
        problem,
        surrogate_for(values, workdir),
        values.days,
        carry=carry or None,
        improve=values.improve or None,
        risk=inputs.risk(values, problem.risk),
        decimal=decimal,
        ignore=ignore,
        workers=inputs.workers(values),
        workdir=workdir.root,
        **inputs.given(values, ("known", "verify", "solver", "seed", "work_limit")),
    )
    page = workdir.root / FOLDER / "report.html"
    return Outcome(
        result.to_dict() | {"report": str(page)}, f"{spelled(str(result))}\nreport: {page}"
    )
