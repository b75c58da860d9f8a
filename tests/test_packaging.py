import json
import os
import shutil
import zipfile

import pytest

import neur2sp_jax as n2
from tests.builders import ROOT, python


def test_a_wheel_holds_everything_and_runs_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "neur2sp_jax", source / "neur2sp_jax")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--no-isolation", source)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "neur2sp_jax/report/page.css").exists()
    assert (site / "neur2sp_jax/py.typed").exists()
    assert (site / f"neur2sp_jax-{n2.__version__}.dist-info").is_dir()
    assert f"\n## {n2.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in python("-c", "import neur2sp_jax; print(neur2sp_jax.__file__)", **options)
    flags = ("--problem=invp_b_e", "--scenarios=4", "--json")
    result = json.loads(python("-m", "neur2sp_jax", "extensive", *flags, **options))
    assert result["objective"] == pytest.approx(-57)
