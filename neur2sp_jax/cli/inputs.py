"""From flags, and what the work directory remembers, to the values that the verbs take."""

import re
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from absl.flags import FlagValues

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_json
from neur2sp_jax.cli.outcome import check_tables
from neur2sp_jax.cli.spelling import keep_as_text
from neur2sp_jax.deciding.instance import as_fitted, read_instance
from neur2sp_jax.fitting.job import DATA_SETTINGS, Job, open_job
from neur2sp_jax.fitting.labels.labelling import Share
from neur2sp_jax.fitting.recipes import make_recipe
from neur2sp_jax.fitting.workdir import FORMAT_VERSION, Workdir
from neur2sp_jax.learning.config import EXECUTION
from neur2sp_jax.learning.sweep.space import read_space
from neur2sp_jax.problem import NEUTRAL, CVaR, ScenarioSet, TwoStageProblem
from neur2sp_jax.readers.builder.builds import building
from neur2sp_jax.readers.loading import load_problem, resolve_scenarios, with_first_costs
from neur2sp_jax.report.record import SOURCE_KEYS, Invocation, remembered_source

_RECIPE = (*DATA_SETTINGS, "label_cap", "model", "epochs", "configs", "halving", "time_limit")


def given(values: FlagValues, names: tuple[str, ...]) -> dict[str, Any]:
    """The named flags that have a value."""
    return {name: values[name].value for name in names if values[name].value is not None}


def locate(values: FlagValues) -> tuple[TwoStageProblem, Workdir]:
    """The problem and its work directory. Either flag is enough."""
    source = given(values, SOURCE_KEYS)
    if values.problem is None:
        if values.workdir is None:
            raise InputError("Name a --problem, or the --workdir of an earlier run.")
        remembered = remembered_source(Workdir(Path(values.workdir)))
        if remembered is None:
            raise InputError(
                f"{values.workdir} does not remember a problem. Name it with --problem."
            )
        source = remembered | source

    def folder(name: str) -> Workdir:
        return Workdir(Path(values.workdir)) if values.workdir else Workdir.default(name)

    def kept(name: str) -> Path | None:  # Only a command with a result makes the folder.
        root = folder(name if source.get("slack_penalty") is None else f"{name}_elastic").root
        return root if root.is_dir() else None

    with building(workers=values.workers, workdir=kept):
        problem = load_problem(**source)
    for stage in (problem.first, problem.second):
        keep_as_text([*stage.names, *stage.row_names])
    keep_as_text([problem.name, *problem.input_names])
    workdir = folder(problem.name)
    if problem.derivation:
        identity = (workdir.read("run") or {}).get("identity")
        problem = as_fitted(
            problem, identity.get("recourse") if isinstance(identity, dict) else None
        )
    return problem, workdir


def scenarios(values: FlagValues, problem: TwoStageProblem) -> tuple[ScenarioSet, str]:
    """The scenario set, and a description of it."""
    return resolve_scenarios(problem, values.scenarios, *table_options(values))


def table_options(values: FlagValues) -> tuple[str | None, str]:
    """How tables are read: `decimal` and `ignore`."""
    return values.decimal, values.ignore_columns or ""


def risk(values: FlagValues, default: CVaR = NEUTRAL) -> CVaR:
    """The attitude to risk that the flags give, or else `default`."""
    if values.cvar_level is not None:
        return CVaR(values.cvar_level, 1.0 if values.cvar_weight is None else values.cvar_weight)
    if values.cvar_weight:
        raise InputError("--cvar_weight needs --cvar_level, such as 0.95 for the worst 5%.")
    return default if values.cvar_weight is None else NEUTRAL


def request(
    values: FlagValues, problem: TwoStageProblem, *, evaluated: bool = True, fitted: bool = False
) -> Invocation:
    """What to decide about, with every file read or checked before the work starts.

    It is `evaluated` if a true cost will follow, and `fitted` if a surrogate will read it.
    """
    attitude, costs = risk(values, problem.risk), None
    decimal, ignore = table_options(values)
    today = None
    if problem.known is not None:
        read = problem.known.read(values.known, decimal, ignore)
        today = dict(zip(problem.known.names, read.tolist(), strict=True))
    instance = read_instance(
        *(problem, values.scenarios, today or values.known, None, ignore, values.workers),
        decimal=decimal,
        evaluated=evaluated,
        fitted=fitted,
    )
    problem, chosen = instance.problem, instance.scenarios
    keep_as_text(chosen.labels or ())
    if values.first_costs is not None:
        costs = with_first_costs(problem, values.first_costs, decimal, ignore).first.cost
    files = given(values, ("scenarios", "decision", "first_costs", "output", "plans", "prices"))
    check_tables(files | given(values, ("known",)), problem, chosen)
    spec = values.scenarios or ""
    paths = (Path(spec), Path(spec.rpartition(":")[0]))  # A sheet's name may follow a colon.
    file = next((path for path in paths if path.is_file()), None)
    return Invocation(instance, attitude, costs, file, values.work_limit, today)


def workers(values: FlagValues) -> Any:
    """The scheduler's address, or the number of local processes."""
    return values.scheduler or values.workers


def job(
    values: FlagValues, problem: TwoStageProblem, workdir: Workdir, *, resuming: bool = False
) -> AbstractContextManager[Job]:
    """The job that the flags describe.

    A step that follows `generate` is `resuming`: it need not repeat the flags of the labels.
    """
    changes = given(values, (*_RECIPE, *EXECUTION))
    changes["space"] = values.space and read_space(Path(values.space))
    record = (workdir.read("run") if resuming else None) or {}
    chosen = make_recipe(values.recipe or record.get("recipe", "fast"))
    if resuming and (path := workdir.data(chosen) / "settings.json").exists():
        stored = read_json(path, "data", FORMAT_VERSION).get("settings", {})
        chosen = make_recipe(chosen, **{name: stored.get(name) for name in DATA_SETTINGS})
    chosen = make_recipe(chosen, **changes)
    return open_job(problem, chosen, workdir.root, values.solver, workers(values), values.memory_gb)


def share(values: FlagValues) -> Share | None:
    """The task that `--shard=I/N` names."""
    if values.shard is None:
        return None
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", values.shard)
    if not match or int(match[1]) >= int(match[2]):
        raise InputError(
            f"--shard is {values.shard!r}; give I/N with I from 0 to N - 1, as in 0/4."
        )
    return Share(int(match[1]), int(match[2]))


def settings(
    values: FlagValues, workdir: Workdir, asked: Invocation, own: tuple[str, ...]
) -> dict[str, Any]:
    """A verb's `own` flags, and the arguments that `solve`, `evaluate` and `extensive` share."""
    folder = workdir.root if values.workdir or workdir.root.is_dir() else None
    return given(values, (*own, "solver", "work_limit")) | {
        "scenarios": asked.instance.scenarios,
        "risk": asked.risk,
        "first_costs": asked.first_costs,
        "workers": workers(values),
        "workdir": folder,
    }
