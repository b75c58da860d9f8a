"""The paper's test sets, and the budgets under which its experiments can be run."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from neur2sp_jax.benchmarks.configurations import PAPER_PROBLEMS
from neur2sp_jax.benchmarks.sslp import SIPLIB_SCENARIOS, smps_folder

_SIZES = {"cflp": (100, 500, 1000), "invp": (4, 9, 36, 121, 441, 1681, 10000)}


@dataclass(frozen=True)
class Preset:
    """A budget.

    Attributes:
        configs: Configurations to search, or `None` for the paper's published best.
        fewer_samples: Replaces `samples` for the named problems.
        sizes, sets: How many of each problem's set sizes, and of the sets of each, to solve.
    """

    problems: tuple[str, ...] = PAPER_PROBLEMS
    samples: int = 5000
    fewer_samples: Mapping[str, int] = field(default_factory=dict)
    configs: int | None = 100
    epochs: int = 2000
    fast_samples: int = 8000
    fast_epochs: int | None = None
    extensive_seconds: float = 10800
    sizes: int = 7
    sets: int = 11


PRESETS = {
    "full": Preset(),
    "local": Preset(
        fewer_samples={"cflp_25_25": 500, "cflp_50_50": 200},
        configs=None,
        epochs=200,
        extensive_seconds=10,
        sizes=4,
        sets=1,
    ),
    "smoke": Preset(("invp_b_e",), 40, {}, None, 2, 200, 10, extensive_seconds=5, sizes=2),
}


def test_sets(name: str, preset: Preset) -> list[tuple[int, str, str]]:
    """Each test set's size, its label, and what `--scenarios` calls it."""
    family, *shape = name.split("_")
    sizes = _SIZES.get(family) or SIPLIB_SCENARIOS[int(shape[0]), int(shape[1])]
    count = min(preset.sets, {"cflp": 10, "invp": 1, "sslp": 11}[family])
    found = [(size, str(k), f"{size}:{k}") for size in sizes[: preset.sizes] for k in range(count)]
    if family == "sslp":
        found += [
            (size, "siplib", str(smps_folder() / f"sslp/{name}_{size}.sto")) for size in sizes
        ]
    return found
