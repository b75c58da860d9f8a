"""The paper's test sets, and the budgets under which its experiments can be run."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from experiments.common import read_rows
from neur2sp_jax.readers.benchmarks.configurations import PAPER_PROBLEMS
from neur2sp_jax.readers.benchmarks.instances import SIPLIB_SCENARIOS, smps_folder
from neur2sp_jax.recourse.evaluation import EVALUATION_WORK

_SIZES = {"cflp": (100, 500, 1000), "invp": (4, 9, 36, 121, 441, 1681, 10000)}
_SETS = {"cflp": 10, "invp": 1, "sslp": 11}


@dataclass(frozen=True)
class Preset:
    """A budget. The defaults are the paper's.

    Attributes:
        configs: Configurations to search, or `None` for the paper's published best.
        halving: Whether that search stops poor configurations early. The paper's does not.
        seeds: How often that best one is trained, each time from other weights on the same labels.
        label_work: A limit on each label, in place of the recipe's.
        gurobi_preset: `paper` is the plain formulation under its parameters, and `default` is ours.
        evaluation_work: A limit on each recourse solve of a true cost.
        sizes, sets: How many of the set sizes, and of the sampled sets of each size, to solve.
        extensive_sets: How many of those sampled sets the extensive form solves.
        exceptions: Other values of these fields, by the start of a problem's name.
    """

    problems: tuple[str, ...] = PAPER_PROBLEMS
    samples: int = 5000
    configs: int | None = 100
    halving: bool = False
    seeds: int = 1
    epochs: Mapping[str, int] = field(default_factory=lambda: {"icnn": 2000, "relu": 2000})
    label_work: float | None = None
    gurobi_preset: str = "paper"
    evaluation_work: float = EVALUATION_WORK
    extensive_seconds: float = 10800
    surrogate_seconds: float = 10800
    sizes: int = 7
    sets: int = 11
    extensive_sets: int = 11
    exceptions: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def of(self, name: str) -> "Preset":
        """The budget for one problem."""
        found = (changes for start, changes in self.exceptions.items() if name.startswith(start))
        return dataclasses.replace(self, **next(found, {}))

    def for_extensive(self) -> "Preset":
        """The same budget, with the extensive form's test sets."""
        return dataclasses.replace(self, sets=min(self.sets, self.extensive_sets))


_CFLP = {"sizes": 1, "label_work": 0.003}
PRESETS = {
    "full": Preset(),
    "search": Preset(
        problems=("invp_b_e", "cflp_10_10"), halving=True, exceptions={"cflp": {"sizes": 1}}
    ),
    "local": Preset(
        configs=None,
        seeds=3,
        epochs={"icnn": 100, "relu": 100},
        gurobi_preset="default",
        extensive_seconds=5,
        surrogate_seconds=10,
        extensive_sets=1,
        exceptions={
            "cflp_10_10": _CFLP | {"epochs": {"icnn": 200, "relu": 100}},
            "cflp": _CFLP | {"evaluation_work": 0.01, "epochs": {"icnn": 200, "relu": 1000}},
            "sslp_5_25": {"sets": 0, "epochs": {"icnn": 200, "relu": 200}},
            "sslp": {"sets": 0},
            "invp": {"epochs": {"icnn": 100, "relu": 30}},
        },
    ),
    "smoke": Preset(
        problems=("invp_b_e",),
        samples=40,
        configs=None,
        epochs={"icnn": 2, "relu": 2},
        extensive_seconds=5,
        sizes=2,
    ),
}


class TestSet(NamedTuple):
    """A set's size and label, what `--scenarios` calls it, and its optimum where that is known."""

    size: int
    label: str
    scenarios: str
    optimum: float | None


def test_sets(name: str, preset: Preset) -> list[TestSet]:
    """The sampled sets, labelled `N:K`, and then SIPLIB's, labelled by their instances' names."""
    family, *shape = name.split("_")
    sizes = _SIZES.get(family) or SIPLIB_SCENARIOS[int(shape[0]), int(shape[1])]
    folder = smps_folder()
    optima = {row["name"]: row["value"] for row in read_rows(folder / "instances.csv")}
    for row in read_rows(folder.parent / "reference" / "invp.csv"):
        if row["problem"] == name:
            optima[f"{row['scenarios']}:0"] = row["optimum"]
    found = [
        (size, f"{size}:{index}", f"{size}:{index}")
        for size in sizes[: preset.sizes]
        for index in range(min(preset.sets, _SETS[family]))
    ]
    if family == "sslp":
        found += [(size, f"{name}_{size}", f"{folder}/sslp/{name}_{size}.sto") for size in sizes]
    return [TestSet(*each, optima.get(each[1])) for each in found]


def candidates(name: str) -> int:
    """How many decisions the recipe `fast` verifies. Continuous ones need more."""
    return 16 if name.startswith("invp") else 8
