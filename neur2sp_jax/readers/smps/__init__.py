"""Two-stage problems in SMPS: a core, a time and a stochastic file.

`core`, `periods` and `stochastic` each read one of them, and `read_smps` joins the three.
"""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.readers.smps.core import read_core
from neur2sp_jax.readers.smps.files import locate, stem
from neur2sp_jax.readers.smps.periods import read_first_stage
from neur2sp_jax.readers.smps.stochastic import read_stochastic
from neur2sp_jax.readers.smps.targets import Resolver
from neur2sp_jax.readers.staging.linear_program import split_stages


def read_smps(
    path: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> TwoStageProblem:
    """Read a problem from its core file or `.smps` list. Other files default to the same stem."""
    core_path, time_path, stoch_path = locate(Path(path), time, stoch)
    name = stem(Path(path))
    if stoch is not None and stem(stoch_path) != name:
        other = stem(stoch_path)
        name = other if other.startswith(name) else f"{name}-{other}"
    core = read_core(core_path, name)
    resolver = Resolver(core)
    # The time file's refusal of a third stage says more than anything its other effects cause.
    first_columns = read_first_stage(time_path, core)
    targets, distribution = read_stochastic(stoch_path, resolver)
    random = [entry for target in targets for entry in resolver.randomness(target)]
    try:
        return split_stages(core.program, first_columns, random, distribution)
    except InputError as error:
        raise InputError(f"{core_path}: {error}") from None
