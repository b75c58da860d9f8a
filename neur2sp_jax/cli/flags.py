"""Every flag, defined once. All commands accept all of them, so that they can share a flagfile."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

from absl import flags

from neur2sp_jax._base.errors import InputError

# Help must not wait for numpy, so these repeat the library's values. A test compares them.
NAMES = "cflp_N_M, invp_{b,i}_{e,h}, sslp_random_N_M, sslp_5_25, sslp_10_50, sslp_15_45"
DECIMALS = ("point", "comma")
SOLVERS = ("auto", "gurobi", "highs")
GUROBI_PRESETS = ("default", "paper")
RECIPES = ("paper", "fast")
DEFAULT_PIECES, EVALUATION_WORK, FRESH_SCENARIOS = 8, 10.0, 100

_TEXT, _SWITCH, _REAL = flags.DEFINE_string, flags.DEFINE_boolean, flags.DEFINE_float
_COUNT = functools.partial(flags.DEFINE_integer, lower_bound=0)


def _choice(*values: str) -> Any:
    return lambda name, default, text, **rest: flags.DEFINE_enum(
        name, default, values, text, case_sensitive=False, **rest
    )


_FLAGS: dict[str, tuple[Any, Any, str]] = {
    "problem": (_TEXT, None, f"An SMPS file, mpi-sppy folder, file.py:function, or {NAMES}."),
    "time": (_TEXT, None, "The SMPS time file, if it does not share the core's stem."),
    "stoch": (_TEXT, None, "The SMPS stochastic file, if it does not share the core's stem."),
    "instance_seed": (_COUNT, None, "Which cflp or sslp_random instance. The paper's is 7."),
    "smps_dir": (_TEXT, None, "The folder with SIPLIB's SSLP files; or set NEUR2SP_SMPS_DIR."),
    "slack_penalty": (_REAL, None, "Let second-stage rows be violated at this cost per unit."),
    "workdir": (_TEXT, None, "Where a run keeps its files. Default: runs/<problem name>."),
    "scenarios": (
        _TEXT,
        None,
        "A table, .npy or .sto file, N or N:K for test set K of N scenarios, or `all` for every "
        "outcome of a finite distribution. Default: the problem's own if there are at most 10,000, "
        "else a sample of 100.",
    ),
    "known": (_TEXT, None, "Today's known values: one row of a table, a name,value table or JSON."),
    "days": (_TEXT, None, "A table like the history, of later days and in their order."),
    "carry": (_TEXT, None, "file.py:function that takes a day's plan and gives the next state."),
    "grow": (_SWITCH, False, "Add each replayed day to the history before deciding the next."),
    "decimal": (_choice(*DECIMALS), None, "The decimal mark, if a table's numbers are ambiguous."),
    "ignore_columns": (_TEXT, None, "A,B: columns of a table that are not to be read."),
    "cvar_level": (_REAL, None, "A: guard against CVaR, the mean of the worst 1 - A of outcomes."),
    "cvar_weight": (_REAL, None, "W: optimise (1 - W) * mean + W * CVaR. Default: 1."),
    "first_costs": (_TEXT, None, "A name,value table of new first-stage costs. Needs no new fit."),
    "solver": (_choice(*SOLVERS), "auto", "auto is Gurobi where its licence allows, else HiGHS."),
    "workers": (_COUNT, None, "Processes that solve recourse problems. Default: one per core."),
    "scheduler": (_TEXT, None, "A Dask scheduler's address, to use its workers instead."),
    "recipe": (_choice(*RECIPES), None, "How to fit. Default: fast."),
    "samples": (_COUNT, None, "fast: recourse solves (8000). paper: decisions (5000)."),
    "seed": (_COUNT, None, "Seeds all sampling and training. Default: 0."),
    "rounds": (_COUNT, None, "Refinement rounds of the recipe fast. Default: up to 4."),
    "label_gap": (_REAL, None, "The relative MIP gap of labels. Default: 0.01."),
    "label_work": (_REAL, None, "About the seconds allowed for a label. fast: 0.15. paper: 60."),
    "label_cap": (
        _REAL,
        None,
        "Cut labels off here, as the paper does for SSLP. paper treats them as floors.",
    ),
    "model": (_choice("icnn", "relu"), None, "The network's head. Default: icnn."),
    "epochs": (_COUNT, None, "paper: 2000 by default. fast: enough for 1,500 to 12,000 updates."),
    "memory_gb": (_REAL, None, "Training memory per device. Default: 80% of a GPU's, or 2."),
    "stacked": (_SWITCH, None, "Train on a CPU as on a GPU, in one stack for each batch size."),
    "deterministic": (_SWITCH, None, "On a GPU, get the same bits in every run. Default: on."),
    "full_precision": (_SWITCH, None, "On a GPU, multiply in float32 and not TF32. Default: on."),
    "configs": (_COUNT, None, "Configurations to search. Default: 4 for fast, 100 for paper."),
    "space": (_TEXT, None, "A JSON file of hyperparameter ranges that replace the recipe's."),
    "halving": (_SWITCH, None, "Stop poor configurations early. --nohalving trains all in full."),
    "config": (_TEXT, None, "A JSON file, or a paper problem's name for its published settings."),
    "training_seed": (_COUNT, None, "Train from this seed, on the labels of --seed."),
    "shard": (_TEXT, None, "I/N: do only task I, counted from 0, of a job array of N."),
    "merge": (_SWITCH, False, "Join the finished shards of a sweep, and export from them."),
    "member": (_TEXT, None, "Export this member, such as c007, instead of the winner."),
    "dry_run": (_SWITCH, False, "Print the plan and stop."),
    "time_limit": (
        _REAL,
        None,
        "Seconds for the command. Defaults: --certify and --replications 600, report 45. run "
        "allows it to each of the fit, its default search and --certify. evaluate limits only "
        "--replications.",
    ),
    "surrogate": (_TEXT, None, "A surrogate file to use instead of the work directory's."),
    "verify": (_COUNT, None, "Race this many candidates on the true recourse. run: 8. solve: 0."),
    "improve": (
        _REAL,
        None,
        "Search on the true recourse for at most these seconds. Needs no surrogate. solve: 0. "
        "run: 60, or less if the search stalls.",
    ),
    "certify": (_SWITCH, False, "Prove a bound on the optimum. Needs no surrogate."),
    "domain": (_SWITCH, True, "Keep continuous decisions where the surrogate has data."),
    "pieces": (_COUNT, DEFAULT_PIECES, "Rows per neuron when scenarios are aggregated."),
    "gurobi_preset": (_choice(*GUROBI_PRESETS), "default", "paper: the paper's fixed parameters."),
    "work_limit": (_REAL, EVALUATION_WORK, "About the seconds allowed for each true recourse MIP."),
    "output": (
        _TEXT,
        None,
        "Also write the result to a .json file, or the decision or days to a table.",
    ),
    "plans": (_TEXT, None, "Write each scenario's, or replayed day's, cost and plan to a table."),
    "prices": (_TEXT, None, "Write each scenario's duals of the second-stage rows to this table."),
    "decision": (_TEXT, None, "JSON with x, as solve prints it, or a name,value table."),
    "fresh": (_COUNT, FRESH_SCENARIOS, "New scenarios for the confidence interval; 0 for none."),
    "replications": (_COUNT, 0, "Sampled problems that bound the distance to the true optimum."),
    "vss": (_SWITCH, False, "Also give the value of the stochastic solution, and the EVPI."),
    "template": (_TEXT, None, "Write an example scenario table to this .csv, .xlsx or .parquet."),
    "json": (_SWITCH, False, "Print exactly one JSON object."),
    "quiet": (_SWITCH, False, "Show no progress, only warnings and errors."),
}


def define(recipes: Iterable[str] = RECIPES) -> flags.FlagValues:
    """A fresh set of all flags. Nothing is registered globally."""
    values = flags.FlagValues()
    for name, (definer, default, text) in _FLAGS.items():
        definer = _choice(*recipes) if name == "recipe" else definer
        definer(name, default, text, flag_values=values, module_name=__name__)
    return values


def parse(command: str, arguments: Sequence[str], recipes: Iterable[str]) -> flags.FlagValues:
    """Parse a command's arguments, with any `--flagfile`. A program may add to the `recipes`."""
    values = define(recipes)
    try:
        rest = values([command, *arguments])[1:]
    except (flags.Error, UnicodeDecodeError) as error:
        raise InputError(f"{str(error).rstrip('.')}. See `neur2sp {command} --help`.") from None
    if rest:
        raise InputError(f"Unexpected argument {rest[0]!r}. Flags look like --problem=NAME.")
    return values


def describe(names: Sequence[str]) -> str:
    """Help for the named flags."""
    values, lines = define(), []
    for name in names:
        flag = values[name]
        default = "" if flag.default in (None, False) else f" Default: {flag.default}."
        text = flags.text_wrap(f"{flag.help}{default}", 96, "      ", "      ")
        negation = "[no]" if flag.boolean and flag.default is not False else ""
        lines.append(f"  --{negation}{name}\n{text}")
    return "\n".join([*lines, "  --flagfile\n      Read more flags from this file, one a line."])
