"""The surrogate and its LP and MIP formulations. Needs only numpy and scipy, and a solver."""

from neur2sp_jax.embedding.builder import formulate
from neur2sp_jax.embedding.formulations.rows import Formulation
from neur2sp_jax.embedding.gurobi import SurrogateConstraints, add_surrogate
from neur2sp_jax.embedding.surrogate.domain import ExtrapolationWarning
from neur2sp_jax.embedding.surrogate.file import Surrogate, load_surrogate

__all__ = [
    "ExtrapolationWarning",
    "Formulation",
    "Surrogate",
    "SurrogateConstraints",
    "add_surrogate",
    "formulate",
    "load_surrogate",
]
