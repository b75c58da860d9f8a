"""True cost against time on one forecast set: the network, the search and the extensive form.

Every point is a whole call of its own. The fit is that of `instant`, and is made if it is missing.
"""

import functools
from collections.abc import Sequence

import loky
from absl import app, flags

import neur2sp_jax as n2
from experiments.common import Row, command, fitted, record
from experiments.instant import spec, timed, true_objective
from experiments.studies.forecasts import forecast

LIMITS = (0.3, 1, 3, 10)
"""Seconds. The network also runs with none, which is plain `solve`."""

_STUDIES = flags.DEFINE_list("studies", ["lots", "expansion"], "The studies to run.")


def point(problem: n2.TwoStageProblem, name: str, method: str, limit: float) -> Row:
    """One call's seconds, the true cost of its decision, and any bound that it proved."""
    scenarios = forecast(problem, 0)
    surrogate = n2.load_surrogate(fitted(name)) if method == "network" else None
    if method == "extensive":
        found, seconds = timed(lambda: n2.extensive(problem, scenarios, time_limit=limit))
    else:
        found, seconds = timed(
            lambda: n2.solve(problem, surrogate, scenarios, improve=limit or None)
        )
    cost = found.objective if limit else true_objective(problem, found.x, scenarios)
    measured = {"seconds": seconds, "objective": cost, "bound": found.lower_bound}
    return measured | {"sign": problem.sign, "cores": loky.cpu_count()}


def main(_: Sequence[str]) -> None:
    for name in _STUDIES.value:
        if not (fitted(name) / "surrogate.npz").exists():
            command("fit", f"--problem={spec(name)}", f"--workdir={fitted(name)}")
        problem = n2.load_problem(spec(name))
        point(problem, name, "network", 0)  # So that no measured call pays for imports.
        for method in ("network", "search", "extensive"):
            for limit in (0, *LIMITS) if method == "network" else LIMITS:
                key = {"problem": name, "method": method, "limit": limit}
                record("anytime", key, functools.partial(point, problem, name, method, limit))


if __name__ == "__main__":
    app.run(main)
