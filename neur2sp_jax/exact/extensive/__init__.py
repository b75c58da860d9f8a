"""The extensive form, its solve beside other work, and the classic values that it gives."""

from neur2sp_jax.exact.extensive.form import (
    as_start,
    check_size,
    decision_of,
    entries_per_scenario,
    extensive_form,
    is_one_qp,
    plans_of,
    require_first_stage,
    require_solvable,
    with_fixed,
    with_tail,
)

__all__ = [
    "as_start",
    "check_size",
    "decision_of",
    "entries_per_scenario",
    "extensive_form",
    "is_one_qp",
    "plans_of",
    "require_first_stage",
    "require_solvable",
    "with_fixed",
    "with_tail",
]
