"""The problems and settings behind the stored fixtures, and a description of the public API."""

import dataclasses
import datetime
import inspect
from pathlib import Path

import gurobipy as gp
from flax import linen

import neur2sp_jax as n2
from neur2sp_jax import embedding, nn
from neur2sp_jax.cli import flags
from neur2sp_jax.cli.catalogue import COMMANDS

SPACE = {"optimizer": "adam", "batch_size": 8, "hidden": 4, "embed1": 3, "embed2": 2, "embed3": 2}
SETTINGS = {"configs": 2, "epochs": 2, "space": SPACE, "halving": False, "workers": 1}
REFINED = dataclasses.replace(n2.RECIPES["fast"], samples=400, rounds=1)
SEARCHED = dataclasses.replace(REFINED, searches=4)
PERIODS = {"samples": 200, "configs": 1, "workers": 1}


def newsvendor():
    sell, demand = n2.Stage([3], [[1]], row_upper=0), [n2.RandomEntry("demand", "upper", column=0)]
    return n2.TwoStageProblem(
        n2.Stage([-1]), sell, [[-1]], demand, [[10], [25], [40]], maximize=True
    )


def stores():
    """Order whole units for two stores at 2, then rush up to 6 more at 7. The optimum is 52.75."""
    rush = n2.Stage([7, 7], [[1, 0], [0, 1]], row_lower=0, upper=6)
    demand = [n2.RandomEntry(f"demand_{row}", "rhs", row=row) for row in range(2)]
    order = n2.Stage([2, 2], upper=30, integer=True)
    days = [[4, 14], [8, 9], [10, 12], [13, 5]]
    return n2.TwoStageProblem(order, rush, [[1, 0], [0, 1]], demand, days)


def bakery_days(first, count):
    """Dated rows from day `first` of 2024. The demand follows the warmth."""
    start = datetime.date(2024, 1, 1)
    return [
        {
            "date": str(start + datetime.timedelta(day)),
            "warmth": 10 + day * 7 % 11,
            "demand": 4 * (10 + day * 7 % 11) + day * 5 % 9,
        }
        for day in range(first, first + count)
    ]


def _bake(day):
    model = gp.Model()
    bake, change = model.addVar(ub=120, obj=2, name="bake"), model.addVar(-200, 200, name="change")
    model.addConstr(bake + change == day["demand"], "balance")
    model.addGenConstrAbs(model.addVar(obj=5, name="mismatch"), change)
    return model


def bakery():
    """A builder with a known value and a logical term: bake at 2, and pay 5 for each unit off."""
    return n2.from_builder(_bake, "bake", bakery_days(0, 40), known=["warmth"])


CALLS = []


def _waiting(decision, scenario):  # This source is part of a stored fingerprint.
    CALLS.append(decision)
    return 2 * decision["staff"] + scenario["arrivals"] ** 2 / decision["staff"]


def counter():
    """A recourse that is a function. The optimum is 20, with a staff of 5."""
    return n2.from_function(_waiting, {"staff": (1.0, 12.0)}, {"arrivals": [1, 7, 10, 50**0.5]})


def _restock(day):
    model = gp.Model()
    order, left = model.addVar(ub=12, obj=1, name="order"), model.addVar(ub=20, name="left")
    short, waste = model.addVar(obj=6, name="short"), model.addVar(obj=1, name="waste")
    model.addConstr(left + waste - short == day["stock"] + order - day["demand"], "balance")
    return model


def depot_days(first, count):
    return {"demand": [day * 7 % 17 for day in range(first, first + count)]}


def depot():
    """A state: order up to 12 a day at 1, carry the stock over, and pay 6 for each unit short."""
    return n2.from_builder(_restock, "order", depot_days(0, 60), state={"stock": "left"})


def _shown(default):
    """Its `repr`, unless that holds an address, which differs from run to run."""
    return getattr(default, "__name__", "an object") if " at 0x" in repr(default) else repr(default)


def _parameters(function):
    return [
        [p.name, p.kind.name, _shown(p.default) if p.default is not p.empty else None]
        for p in inspect.signature(function).parameters.values()
    ]


def _members(value):
    if not inspect.isclass(value):
        return {"": _parameters(value)} if callable(value) else {}
    if issubclass(value, BaseException):
        return {f"is {base.__name__}": None for base in value.__mro__}
    if issubclass(value, linen.Module):  # What it inherits changes with Flax's version.
        return {"": _parameters(value), "__call__": _parameters(value.__call__)}
    names = [field.name for field in dataclasses.fields(value)] + dir(value)
    members = {name: getattr(value, name, None) for name in names if not name.startswith("_")}
    # `isroutine` alone takes a cached property for a method.
    methods = {k: v for k, v in members.items() if inspect.isroutine(v) and callable(v)}
    described = {k: _parameters(methods[k]) if k in methods else None for k in members}
    return {"": _parameters(value), **described}


def public_api():
    """Every public name with its members' parameters, and every command with its flags."""
    values = flags.define()
    return {
        "names": {
            f"{module.__name__}.{name}": _members(getattr(module, name))
            for module in (n2, embedding, nn)
            for name in module.__all__
        },
        "commands": {name: sorted(command.flags) for name, command in COMMANDS.items()},
        "flags": {name: values[name].flag_type() for name in values},
    }


def printed_keys(run):
    """The JSON keys of each command. `run` takes a command's words and returns its JSON."""
    problem = ("--problem=invp_b_e", "--workdir=work", "--workers=1")
    labels = (*problem, "--samples=40", "--rounds=0")
    search = (*labels, "--epochs=2", "--configs=1")
    commands = {
        "inspect": problem[:1],
        "generate": labels,
        "train": (*labels, "--epochs=2"),
        "sweep": search,
        "fit": search,
        "run": (*search, "--scenarios=4"),
        "solve": (*problem, "--scenarios=4", "--verify=2", "--output=x.json"),
        "evaluate": (*problem, "--scenarios=4", "--decision=x.json", "--fresh=4"),
        "extensive": (*problem, "--scenarios=4"),
        "report": ("--workdir=work",),
        "backtest": (*problem, "--days=days.csv"),
        "diagnose": (problem[0], "--workers=1", "--samples=20", "--scenarios=4"),
    }
    Path("days.csv").write_text("xi1,xi2\n6,14\n12,7\n")
    return {name: sorted(_keys(run(name, *words))) for name, words in commands.items()}


def _keys(data):
    for key, value in data.items():
        yield key
        inner = value[0] if isinstance(value, list) and value else value
        if isinstance(inner, dict) and key != "seconds":
            yield from (f"{key}.{name}" for name in inner)
