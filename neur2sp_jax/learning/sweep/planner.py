"""Plans a sweep: the rungs of successive halving, and which members share a compiled program.

One program for all compiles once but pads every member to the widest. One each pads nothing but
compiles often. The planner shares programs while a rough model of the device says that it pays.

A CPU gains nothing from stacking members whose own batches fill its cache: four took 1.1 to 2.6
times as long each. Such members take turns in a program of one, which then serves any number of
them in every rung. Every program serves all three optimisers.

On an accelerator a step of one member costs nearly as much as a step of several. So each family is
one stack, as far as memory allows, and later rungs leave slots idle rather than compile again.
"""

import bisect
import math
import statistics
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from neur2sp_jax._base.errors import InputError
from neur2sp_jax.learning.config import Config, Training, Widths

COMPILE_SECONDS = 3.0
_REDUCTION, _EARLIEST = 3, 3  # Each rung keeps one in so many members, from this epoch on.
_CPU = (1e11, 2e-5)  # Floating-point operations a second, and seconds of overhead a step.
_ACCELERATOR = (1.8e13, 1.5e-4)  # An H100's, from `python -m experiments.accelerator`.
_WORTH_COMPILING = COMPILE_SECONDS / 3  # There other groups train meanwhile, and later rungs gain.
_MOST_PROGRAMS = 12  # On an accelerator. After so many, a rung compiles only what it must.
_STACKED_BYTES = 1 << 17  # Of a member's activations in psi1. Several copies are live at once.


class Rung(NamedTuple):
    """The best `members` so far train until `epoch`."""

    members: int
    epoch: int


def rungs(members: int, training: Training) -> list[Rung]:
    """Each rung keeps a third of the members, and trains about three times as long."""
    cuts = math.ceil(math.log(members, _REDUCTION) - 1e-9) if training.halving else 0
    epochs = training.epochs
    first = min(max(_EARLIEST, epochs / _REDUCTION ** (cuts + 0.5)), epochs)
    schedule: list[Rung] = []
    for cut in range(cuts + 1):
        epoch = epochs if cut == cuts else round(first * (epochs / first) ** (cut / (cuts + 0.5)))
        if not schedule or epoch > schedule[-1].epoch:
            schedule.append(Rung(math.ceil(members / _REDUCTION**cut), epoch))
    return schedule


@dataclass(frozen=True)
class Workload:
    """The data's size, and the devices that will train on it. `stacked` is as in `Training`."""

    samples: int
    mean_set_size: float
    decision_size: int
    scenario_size: int
    data_bytes: int
    platform: str = "cpu"
    devices: int = 1
    memory_gb: float = 4.0
    stacked: bool = False


@dataclass(frozen=True)
class Group:
    """The sweep's `members`, by position, padded to `widths`. They train together if `stacked`.

    An `accelerated` group takes an accelerator's path, in a program that may have `idle` slots.
    """

    members: tuple[int, ...]
    batch_size: int
    depth: int
    widths: Widths
    stacked: bool = True
    accelerated: bool = False
    idle: int = 0

    @property
    def slots(self) -> int:
        """How many members its program holds."""
        return len(self.members) + self.idle

    @property
    def family(self) -> tuple[int, int]:
        """What, beside their widths, groups must have in common to share a program."""
        return self.batch_size, self.depth


def plan_groups(
    configs: Mapping[int, Config], epochs: int, work: Workload, earlier: Collection[Group] = ()
) -> list[Group]:
    """Groups that train `configs` for `epochs` quickly, each within the memory limit.

    The programs of `earlier` groups count as compiled.
    """
    reusable = [group for group in earlier if not group.stacked]
    accelerated = work.stacked or work.platform != "cpu"
    stacked = accelerated or (not reusable and _worth_stacking(configs.values(), work))
    families: dict[tuple, list[Group]] = {}
    for index, config in configs.items():
        alone = Group((index,), config.batch_size, config.depth, config.widths, stacked)
        if (needed := gigabytes(alone, work)) > work.memory_gb:
            raise InputError(
                f"Configuration {index} alone needs about {needed:.2g} GB, more than "
                f"`memory_gb={work.memory_gb:g}`. Raise the limit, or search smaller sizes."
            )
        families.setdefault(alone.family, []).append(alone)
    groups: list[Group] = []
    for family, each in families.items():
        if accelerated:
            members = tuple(sorted(group.members[0] for group in each))
            widths = Widths.holding(group.widths for group in each)
            full = replace(each[0], members=members, widths=widths, accelerated=True)
            for part in _within_memory(full, work):
                groups.append(_in_program(part, epochs, work, [*earlier, *groups]))
            continue
        compiled = {group.widths for group in reusable if group.family == family}
        for shared in _share(each, epochs, work, compiled):
            groups += _within_memory(shared, work)
    return sorted(groups, key=lambda group: group.members)


def stacks(groups: Sequence[Group], work: Workload) -> list[Group]:
    """What trains at one time: a full group, or one member. They are in the order to start them.

    One for each program comes first, so that no thread waits for another's compilation. Then the
    longest come first, so that threads end together.
    """
    first: dict[tuple, Group] = {}
    later = []
    for group in sorted(groups, key=lambda group: -_epoch_seconds(group, work)):
        for members in [group.members] if group.stacked else zip(group.members):
            stack = replace(group, members=members)
            if first.setdefault((group.family, group.widths), stack) is not stack:
                later.append(stack)
    return [*first.values(), *later]


def divided(configs: Mapping[int, Config], count: int) -> list[list[int]]:
    """The members of each of `count` tasks. A family is split only if a task would have none."""
    families: dict[tuple[int, int], list[int]] = {}
    for index, config in configs.items():
        families.setdefault((config.batch_size, config.depth), []).append(index)
    parts = sorted(families.values(), key=len)
    while len(parts) < min(count, len(configs)):
        parts = sorted([*parts[:-1], parts[-1][::2], parts[-1][1::2]], key=len)
    while len(parts) > count:
        parts = sorted([parts[0] + parts[1], *parts[2:]], key=len)
    return sorted(map(sorted, parts))


def gigabytes(group: Group, work: Workload) -> float:
    """The memory that a group's arrays need on each device."""
    widths, rows = group.widths, group.batch_size * (work.mean_set_size + 8)
    activations = (
        rows * (widths.embed1 + widths.embed2) + group.batch_size * widths.hidden * group.depth
    )
    member = 4 * (4 * activations + 12 * sum(_weights(group, work)))
    return float(work.data_bytes + _per_device(group, work) * member) / 2**30


def epoch_work(group: Group, work: Workload) -> tuple[float, float]:
    """An epoch's floating-point operations on each device, and its steps."""
    per_scenario, per_sample = _weights(group, work)
    steps = work.samples / group.batch_size
    passes = work.mean_set_size * (per_scenario + 10 * (group.widths.embed1 + group.widths.embed2))
    operations = 6 * work.samples * (passes + per_sample) + 60 * steps * (per_scenario + per_sample)
    return _per_device(group, work) * operations, steps


def _epoch_seconds(group: Group, work: Workload) -> float:
    speed, overhead = _CPU if work.platform == "cpu" else _ACCELERATOR
    operations, steps = epoch_work(group, work)
    return operations / speed + steps * overhead


def _per_device(group: Group, work: Workload) -> int:
    return -(-group.slots // work.devices) if group.stacked else 1


def _worth_stacking(configs: Collection[Config], work: Workload) -> bool:
    if len(configs) < 2 or work.devices > 1:
        return True
    units = statistics.fmean(c.batch_size * (c.embed1 + c.embed2) for c in configs)
    return 4 * units * work.mean_set_size <= _STACKED_BYTES


def _weights(group: Group, work: Workload) -> tuple[int, int]:
    hidden, first, second, context = group.widths
    head = group.depth * (work.decision_size + context) * hidden + (group.depth - 1) * hidden**2
    return first * (work.scenario_size + second), second * context + head + hidden


def _within_memory(group: Group, work: Workload) -> list[Group]:
    """The group in as few parts as fit. One member alone always does."""
    members = group.members
    size = bisect.bisect(
        range(1, len(members) + 1),
        work.memory_gb,
        key=lambda count: gigabytes(replace(group, members=members[:count]), work),
    )
    return [replace(group, members=members[at : at + size]) for at in range(0, len(members), size)]


def _in_program(group: Group, epochs: int, work: Workload, earlier: Sequence[Group]) -> Group:
    """The group in an `earlier` program that holds it, unless its own would repay compiling."""
    compiled = sorted({(old.family, old.widths, old.slots) for old in earlier})
    offers = [
        replace(group, widths=widths, idle=slots - group.slots)
        for family, widths, slots in compiled
        if family == group.family and slots >= group.slots and widths.holds(group.widths)
    ]
    best = min(offers, key=lambda offer: _epoch_seconds(offer, work), default=group)
    saving = epochs * (_epoch_seconds(best, work) - _epoch_seconds(group, work))
    return group if saving > _WORTH_COMPILING and len(compiled) < _MOST_PROGRAMS else best


def _share(
    alone: Sequence[Group], epochs: int, work: Workload, compiled: set[Widths]
) -> list[Group]:
    """Greedy facility location: add the program that saves most, until none repays compiling."""
    own = {group.widths for group in alone}
    bounds = {  # The head is cheap to pad, so these take in all that fit psi1's widths.
        Widths.holding(w for w in own if w.embed1 <= top.embed1 and w.embed2 <= top.embed2)
        for top in (*own, Widths.holding(own))
    }
    offers = (replace(alone[0], widths=widths) for widths in sorted(own | bounds | compiled))
    running = {
        offer.widths: epochs * _epoch_seconds(offer, work) / work.devices
        for offer in offers
        if gigabytes(offer, work) <= work.memory_gb
    }
    fitting = {room: [group for group in alone if room.holds(group.widths)] for room in running}
    # A stack pays the overhead of its steps once, however many members it has.
    overhead = epochs * _epoch_seconds(replace(alone[0], members=()), work)
    opening = COMPILE_SECONDS + alone[0].stacked * overhead
    placed = {group: (running[group.widths] + opening, group.widths) for group in alone}

    def saving(room: Widths) -> float:
        gains = (max(placed[group][0] - running[room], 0) for group in fitting[room])
        return sum(gains) - (0 if room in compiled else opening)

    while saving(room := max(running, key=saving)) > 0:
        placed |= {group: min(placed[group], (running[room], room)) for group in fitting[room]}
    rooms: dict[Widths, tuple[int, ...]] = {}
    for group, (_, room) in placed.items():
        rooms[room] = tuple(sorted(rooms.get(room, ()) + group.members))
    return [replace(alone[0], members=members, widths=room) for room, members in rooms.items()]
