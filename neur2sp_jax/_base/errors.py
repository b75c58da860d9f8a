"""The errors this package raises on purpose. Each message names a cause and a remedy."""

from typing import Any

INTERRUPTED = "neur2sp: interrupted. Finished work is kept; run again to resume."


class Neur2SPError(Exception):
    """Base class of every error below."""


class InputError(Neur2SPError, ValueError):
    """A problem, file or setting cannot be used. The command line exits with status 2."""


class RecourseError(InputError):
    """A recourse problem is infeasible or unbounded at some decision and scenario."""

    pair: Any = None
    """The values of that decision and that scenario, if it is infeasible."""


class InfeasibleError(InputError):
    """No decision meets the first stage and has a recourse in every scenario."""


class SolverError(Neur2SPError, RuntimeError):
    """A solver or a worker failed on valid input."""


class TrainingError(Neur2SPError, RuntimeError):
    """Training gave no usable network."""


class Interrupted(Neur2SPError):
    """A signal stopped a job after it had saved its state. Running it again resumes it."""
