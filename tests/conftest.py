import gc
import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# Silent broadcasting hides mistakes such as an (n, 1) - (n,) loss.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_PLATFORMS", "cpu")  # Some tests are about the CPU's own way of training.
os.environ["NEUR2SP_SMPS_DIR"] = str(
    (ROOT / os.environ.get("NEUR2SP_SMPS_DIR", "../shared/smps")).resolve()
)
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".pytest_cache" / "compiled")

# Tests compile many small programs and run each briefly, so unoptimised code is the quicker.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_cpu_parallel_codegen_split_count=1",
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Each worker has one core, on which further threads only wait for each other.
for name in ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# The libraries' million objects would otherwise be searched for cycles again and again.
gc.set_threshold(50_000)

SLOW_FOLDERS = ("tests", "cost_to_go", "backtesting", "cli", "compatibility", "fitting", "learning")


def pytest_collection_modifyitems(items):
    """Slow tests come first, so that the workers end together.

    Each of two workers starts with an eighth of the tests, so the second one trains from `fitting`.
    """
    ranks = {name: rank for rank, name in enumerate(SLOW_FOLDERS)}
    items.sort(key=lambda item: ranks.get(item.path.parent.name, len(ranks)))
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """Syncing takes milliseconds for each stored file, and only a power cut would show it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        yield


@pytest.fixture(scope="session")
def smps_dir():
    folder = Path(os.environ["NEUR2SP_SMPS_DIR"])
    if not folder.is_dir():
        pytest.skip("the public SMPS files are absent; set NEUR2SP_SMPS_DIR")
    return folder.resolve()


@pytest.fixture(params=["gurobi", "highs"])
def solver(request):
    return request.param


@pytest.fixture(scope="session")
def reference_dir(smps_dir):
    folder = smps_dir.parent / "reference"
    if not folder.is_dir():
        pytest.skip("the published reference values are absent beside the SMPS folder")
    return folder


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder: (status, stdout, stderr)."""
    from neur2sp_jax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run


@pytest.fixture
def cli_json(cli):
    def run(*arguments):
        status, out, err = cli(*arguments, "--json")
        assert status == 0, err
        return json.loads(out)

    return run
