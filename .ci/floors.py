"""Print the oldest version that pyproject.toml admits of each dependency, as pip constraints."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["plot"] + extras["tables"]:
    print(requirement.replace(">=", "=="))
