"""The builder may be installed with one solver's library alone."""

from importlib.util import find_spec

from neur2sp_jax._base.errors import SolverError
from neur2sp_jax.solvers.model import SolverOptions


class NotInstalled(SolverError):
    """A model needs HiGHS, and highspy is missing."""


def helper_options() -> SolverOptions:
    """For the builder's own small solves: HiGHS, as the caller may have no licence to spare."""
    return SolverOptions("highs" if find_spec("highspy") else "auto")


def require_highs() -> None:
    """Say what to install, in place of an `ImportError`."""
    if not find_spec("highspy"):
        raise NotInstalled("This model needs HiGHS. Install it with `pip install highspy`.")
