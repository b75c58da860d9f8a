"""What each command does, and which flags it takes. Help needs no more, so it loads no solver."""

from typing import NamedTuple

PROBLEM = ("problem", "time", "stoch", "instance_seed", "smps_dir", "slack_penalty", "workdir")
SCENARIOS = ("scenarios", "decimal", "ignore_columns")
COMPUTE = ("solver", "workers", "scheduler")
DATA = ("recipe", "samples", "seed", "rounds", "label_gap", "label_work")
_EXECUTION = ("stacked", "deterministic", "full_precision")
TRAINING = ("model", "epochs", "label_cap", "memory_gb", *_EXECUTION)
SEARCH = ("configs", "space", "halving")
DECIDING = (
    *("known", "cvar_level", "cvar_weight", "first_costs", "work_limit"),
    *("output", "plans", "prices"),
)
SOLVING = ("verify", "improve", "certify", "domain", "pieces", "gurobi_preset", *DECIDING)
EVERY_COMMAND = ("json", "quiet")
_FIT = (*PROBLEM, *DATA, *TRAINING, *SEARCH, "time_limit", *COMPUTE)


class Command(NamedTuple):
    """The help of the function that has the command's name in `commands`."""

    summary: str
    flags: tuple[str, ...]


COMMANDS = {
    "run": Command(
        "The main job: fit a surrogate, check its best 8 decisions, and improve on them by search.",
        (*_FIT, *SCENARIOS, *SOLVING),
    ),
    "fit": Command(
        "Label, sweep, refine and export WORKDIR/surrogate.npz. Run it again to resume.",
        _FIT,
    ),
    "generate": Command(
        "Label samples: all for the recipe paper, and the first round (30%) for fast.",
        (*PROBLEM, *DATA, "shard", "time_limit", *COMPUTE),
    ),
    "train": Command(
        "Train one configuration on the labels, and export it.",
        (*PROBLEM, *DATA, "config", "space", "training_seed", *TRAINING, "time_limit", *COMPUTE),
    ),
    "sweep": Command(
        "Train many configurations together on the labels, and export the best.",
        (
            *(*PROBLEM, *DATA, *TRAINING, *SEARCH),
            *("shard", "merge", "member", "dry_run", "time_limit", *COMPUTE),
        ),
    ),
    "solve": Command(
        "Find a decision for a scenario set, with a fitted surrogate, by search, or with both.",
        (*PROBLEM, "surrogate", *SCENARIOS, *SOLVING, "time_limit", "seed", *COMPUTE),
    ),
    "evaluate": Command(
        "Give the true cost of a decision, its spread, and a confidence interval.",
        (
            *(*PROBLEM, "decision", *SCENARIOS, "fresh", "vss", "replications"),
            *("time_limit", "seed", *DECIDING, *COMPUTE),
        ),
    ),
    "extensive": Command(
        "Solve the extensive form, the baseline.",
        (*PROBLEM, *SCENARIOS, "time_limit", "gurobi_preset", *DECIDING, *COMPUTE),
    ),
    "backtest": Command(
        "Replay later days, and compare with planning on the forecast and with foresight.",
        (
            *PROBLEM,
            *("surrogate", "days", "carry", "known", "grow", "decimal", "ignore_columns", "plans"),
            *("verify", "improve", "cvar_level", "cvar_weight", "work_limit", "output", "seed"),
            *COMPUTE,
        ),
    ),
    "inspect": Command(
        "Show a problem's sizes, its random entries, and which convexity case applies.",
        (*PROBLEM, *SCENARIOS, "template"),
    ),
    "diagnose": Command(
        "Test whether the ICNN, the ReLU network or no surrogate suits a problem.",
        (*PROBLEM, *SCENARIOS, "samples", "seed", "time_limit", *COMPUTE),
    ),
    "report": Command(
        "Write one HTML page on the latest decision: what to do, its cost, gain and risk.",
        (*PROBLEM, "cvar_level", "time_limit", "seed", *COMPUTE),
    ),
}
