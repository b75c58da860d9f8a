"""Elastic recourse, for problems that lack complete recourse."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.problem.stage import with_variables
from neur2sp_jax.problem.two_stage import TwoStageProblem


def with_slack(problem: TwoStageProblem, penalty: float) -> TwoStageProblem:
    """Let each second-stage constraint be violated at a cost of `penalty` per unit.

    Bounds still hold, and so do the rows that define a logical or piecewise term.
    """
    if not 0 < penalty < np.inf:
        raise InputError(f"The slack penalty is {penalty}. Give a positive, finite cost per unit.")
    second, recourse = problem.second, problem.recourse
    sides = (recourse.row_lower, recourse.row_upper)
    short, over = (np.flatnonzero(np.isfinite(side) & second.own_rows) for side in sides)
    count = len(short) + len(over)
    signs = np.repeat([1.0, -1.0], [len(short), len(over)])
    slack = sp.csr_array((signs, (np.append(short, over), np.arange(count))), (second.rows, count))
    names = [f"_slack{second.size + i}" for i in range(count)]
    return replace(
        problem,
        second=with_variables(second, names, problem.sign * penalty, 0.0, np.inf, slack),
        slack_columns=problem.slack_columns + count,
        name=f"{problem.name}_elastic",
    )
