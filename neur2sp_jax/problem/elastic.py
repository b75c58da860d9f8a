"""Elastic recourse, for problems that lack complete recourse."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.hessians import padded
from neur2sp_jax.problem.stage import Stage
from neur2sp_jax.problem.two_stage import TwoStageProblem


def with_slack(problem: TwoStageProblem, penalty: float) -> TwoStageProblem:
    """Let each second-stage row be violated at a cost of `penalty` per unit."""
    if not 0 < penalty < np.inf:
        raise InputError(f"The slack penalty is {penalty}. Give a positive, finite cost per unit.")
    second, recourse = problem.second, problem.recourse
    short, over = (np.flatnonzero(np.isfinite(s)) for s in (recourse.row_lower, recourse.row_upper))
    count = len(short) + len(over)
    signs = np.repeat([1.0, -1.0], [len(short), len(over)])
    slack = sp.csr_array((signs, (np.append(short, over), np.arange(count))), (second.rows, count))
    elastic = Stage(
        np.append(second.cost, np.full(count, problem.sign * penalty)),
        sp.hstack([second.matrix, slack]),
        row_lower=second.row_lower,
        row_upper=second.row_upper,
        lower=np.append(second.lower, np.zeros(count)),
        upper=np.append(second.upper, np.full(count, np.inf)),
        integer=np.append(second.integer, np.zeros(count, bool)),
        names=(*second.names, *(f"_slack{second.size + i}" for i in range(count))),
        row_names=second.row_names,
        hessian=padded(second.hessian, second.size + count),
    )
    return replace(
        problem,
        second=elastic,
        slack_columns=problem.slack_columns + count,
        name=f"{problem.name}_elastic",
    )
