"""The rounds of value iteration on disk, so that a fit resumes."""

from pathlib import Path

from neur2sp_jax._base.errors import InputError
from neur2sp_jax._base.storage import read_npz, write_npz
from neur2sp_jax.cost_to_go.iteration import Iteration, Progress
from neur2sp_jax.cost_to_go.regression import Estimate
from neur2sp_jax.cost_to_go.simulation import StateLabels
from neur2sp_jax.embedding.surrogate.file import stored_parts
from neur2sp_jax.learning.model.cost_to_go import Units
from neur2sp_jax.learning.sweep.cost_to_go import Population

KIND, VERSION = "cost_to_go_round", 1


def save_round(folder: Path, place: int, progress: Progress) -> None:
    """Write a round as the candidate numbered `place`, in place of the one before."""
    members, units = progress.estimate.members, progress.estimate.units
    arrays = stored_parts(labels=progress.labels, units=units) | {"states": progress.states}
    arrays |= {f"members.{k}": leaf for k, leaf in enumerate(members.leaves())}
    header = {"done": progress.done, "solves": progress.solves, "sizes": progress.sizes}
    write_npz(folder / f"round-{place}.npz", KIND, VERSION, header, arrays)


def load_rounds(folder: Path, iteration: Iteration) -> dict[int, Progress]:
    """What `save_round` wrote, by place."""
    paths = sorted(folder.glob("round-[0-9].npz"))
    return {int(path.stem[-1]): _loaded(path, iteration) for path in paths}


def _loaded(path: Path, iteration: Iteration) -> Progress:
    header, arrays = read_npz(path, KIND, VERSION)

    def part(name: str) -> dict:
        return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{name}.")}

    try:
        states, leaves = arrays["states"], part("members")
        ordered = [leaves[str(k)] for k in range(len(leaves))]
        members = Population.of(ordered, states.shape[1], len(iteration.features.graded))
        units = Units(arrays["units.centre"], arrays["units.spread"], float(arrays["units.cost"]))
        labels, sizes = StateLabels(**part("labels")), tuple(header["sizes"])
        done, solves = int(header["done"]), int(header["solves"])
        return Progress(done, solves, states, labels, sizes, Estimate(members, units))
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"{path} is damaged ({error}). Remove it, and fit again.") from None
