import json
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent

# Silent broadcasting hides mistakes such as an (n, 1) - (n,) loss.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ["NEUR2SP_SMPS_DIR"] = str(
    (ROOT / os.environ.get("NEUR2SP_SMPS_DIR", "../shared/smps")).resolve()
)
os.environ["XDG_CACHE_HOME"] = str(ROOT / ".pytest_cache" / "compiled")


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
