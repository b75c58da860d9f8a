import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def smps_dir():
    folder = Path(os.environ.get("NEUR2SP_SMPS_DIR", ROOT.parent / "shared" / "smps"))
    if not folder.is_dir():
        pytest.skip("the public SMPS files are absent; set NEUR2SP_SMPS_DIR")
    return folder.resolve()


@pytest.fixture(params=["gurobi", "highs"])
def solver(request):
    return request.param
