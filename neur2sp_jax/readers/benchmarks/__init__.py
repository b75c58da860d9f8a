"""The paper's benchmark problems, as values of `TwoStageProblem`.

`find_benchmark` takes a name to one of the `instances`. `configurations` has the paper's settings.
"""

import re

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import PathLike
from neur2sp_jax.problem import TwoStageProblem
from neur2sp_jax.readers.benchmarks.instances import cflp, invp, random_sslp, siplib_sslp

DEFAULT_INSTANCE_SEED = 7
MAX_PAIRS = 1_000_000
NAMES = "cflp_N_M, invp_{b,i}_{e,h}, sslp_random_N_M, sslp_5_25, sslp_10_50, sslp_15_45"


def find_benchmark(
    name: str, instance_seed: int = DEFAULT_INSTANCE_SEED, smps_dir: PathLike | None = None
) -> TwoStageProblem | None:
    """The benchmark called `name`, in any letter case, or `None` if it names none."""
    if match := re.fullmatch(r"invp_([bi])_([eh])", name.lower()):
        return invp(binary=match[1] == "b", identity=match[2] == "e")
    match = re.fullmatch(r"(cflp|sslp_random|sslp)_([0-9]{1,9})_([0-9]{1,9})", name.lower())
    if match is None:
        return None
    family, sites, clients = match[1], int(match[2]), int(match[3])
    if not 1 <= sites * clients <= MAX_PAIRS:
        raise InputError(f"In {name}, both sizes must be positive and N x M at most {MAX_PAIRS:,}.")
    if not 0 <= instance_seed < 2**32:
        raise InputError(f"The instance seed is {instance_seed}; expected 0 to {2**32 - 1}.")
    if family == "sslp":
        return siplib_sslp(sites, clients, smps_dir)
    suffix = "" if instance_seed == DEFAULT_INSTANCE_SEED else f"_seed{instance_seed}"
    build = cflp if family == "cflp" else random_sslp
    return build(sites, clients, instance_seed, f"{family}_{sites}_{clients}{suffix}")
