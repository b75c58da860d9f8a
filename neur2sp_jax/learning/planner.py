"""Decides which configurations share a compiled program.

One program for all compiles once but pads every member to the widest. One each pads nothing but
compiles often. The planner merges groups while a rough model of the device says that it pays.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from neur2sp_jax.errors import InputError
from neur2sp_jax.learning.config import Config, Widths

COMPILE_SECONDS = 2.5
_CPU = (5e10, 2e-5)  # Floating-point operations a second, and seconds of overhead a step.
_ACCELERATOR = (5e12, 3e-4)  # Assumed, not measured.


@dataclass(frozen=True)
class Workload:
    """The data's size, and the devices that will train on it."""

    samples: int
    mean_set_size: float
    decision_size: int
    scenario_size: int
    data_bytes: int
    platform: str = "cpu"
    devices: int = 1
    memory_gb: float = 4.0


@dataclass(frozen=True)
class Group:
    """The sweep's `members`, by position, padded to `widths`."""

    members: tuple[int, ...]
    optimizer: str
    batch_size: int
    depth: int
    widths: Widths

    def merged(self, other: "Group") -> "Group":
        """Both groups as one."""
        widths = Widths(*map(max, self.widths, other.widths))
        members = tuple(sorted(self.members + other.members))
        return Group(members, self.optimizer, self.batch_size, self.depth, widths)


def plan_groups(configs: Mapping[int, Config], epochs: int, work: Workload) -> list[Group]:
    """Groups that train `configs` for `epochs` quickly, each within the memory limit."""
    families: dict[tuple[str, int, int], list[Group]] = {}
    for index, config in configs.items():
        family = (config.optimizer, config.batch_size, config.depth)
        alone = Group((index,), *family, config.widths)
        if (needed := gigabytes(alone, work)) > work.memory_gb:
            raise InputError(
                f"Configuration {index} alone needs about {needed:.2g} GB, more than "
                f"--memory_gb={work.memory_gb:g}. Raise the limit, or search smaller sizes."
            )
        families.setdefault(family, []).append(alone)
    groups = [group for family in families.values() for group in _merge(family, epochs, work)]
    return sorted(groups, key=lambda group: group.members)


def seconds(group: Group, epochs: int, work: Workload) -> float:
    """A rough time to compile and train a group."""
    speed, overhead = _CPU if work.platform == "cpu" else _ACCELERATOR
    per_scenario, per_sample = _weights(group, work)
    steps = work.samples / group.batch_size
    passes = work.mean_set_size * (per_scenario + 10 * (group.widths.embed1 + group.widths.embed2))
    operations = 6 * work.samples * (passes + per_sample) + 60 * steps * (per_scenario + per_sample)
    return COMPILE_SECONDS + epochs * (
        _per_device(group, work) * operations / speed + steps * overhead
    )


def gigabytes(group: Group, work: Workload) -> float:
    """The memory that a group's arrays need on each device."""
    widths, rows = group.widths, group.batch_size * (work.mean_set_size + 8)
    activations = (
        rows * (widths.embed1 + widths.embed2) + group.batch_size * widths.hidden * group.depth
    )
    member = 4 * (4 * activations + 12 * sum(_weights(group, work)))
    return float(work.data_bytes + _per_device(group, work) * member) / 2**30


def _per_device(group: Group, work: Workload) -> int:
    return -(-len(group.members) // work.devices)


def _weights(group: Group, work: Workload) -> tuple[int, int]:
    hidden, first, second, context = group.widths
    head = group.depth * (work.decision_size + context) * hidden + (group.depth - 1) * hidden**2
    return first * (work.scenario_size + second), second * context + head + hidden


def _merge(alone: Sequence[Group], epochs: int, work: Workload) -> list[Group]:
    groups: list[Group] = []
    for group in sorted(alone, key=lambda group: group.widths):  # Equal widths cost no padding.
        both = groups[-1].merged(group) if groups and groups[-1].widths == group.widths else None
        if both and gigabytes(both, work) <= work.memory_gb:
            groups[-1] = both
        else:
            groups.append(group)

    def saving(pair: tuple[Group, Group]) -> float:
        both = pair[0].merged(pair[1])
        if gigabytes(both, work) > work.memory_gb:
            return 0.0
        return sum(seconds(group, epochs, work) for group in pair) - seconds(both, epochs, work)

    while len(groups) > 1:
        pair = max(itertools.combinations(groups, 2), key=saving)
        if saving(pair) <= 0:
            break
        groups = [group for group in groups if group not in pair] + [pair[0].merged(pair[1])]
    return groups
