"""The package's shape, read from its source."""

import ast
import re
from collections import Counter, defaultdict

from neur2sp_jax.cli import flags
from tests.builders import ROOT

PACKAGE = ROOT / "neur2sp_jax"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def nodes(kind):
    return [
        (path, n) for path, tree in TREES.items() for n in ast.walk(tree) if isinstance(n, kind)
    ]


def test_no_folder_has_more_than_16_files():
    sizes = Counter(str(path.parent) for path in TREES)
    assert len(sizes) > 20 and {folder: size for folder, size in sizes.items() if size > 16} == {}


def test_each_folder_says_what_it_is_for():
    openings = {path.with_name("__init__.py") for path in TREES}
    assert [str(p) for p in openings if not (p in TREES and ast.get_docstring(TREES[p]))] == []


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for path, node in nodes(ast.ClassDef):
        homes[node.name].append(str(path))
    assert "Solution" in homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


def test_only_the_command_line_names_flags():
    """Elsewhere a message names the Python argument, which `cli.spelling` turns into its flag."""
    flag = re.compile(rf"--(no)?({'|'.join(flags.define())})\b")
    named = [(path, node) for path, node in nodes(ast.Constant) if flag.search(str(node.value))]
    assert named and [f"{p}:{node.lineno}" for p, node in named if p.parts[0] != "cli"] == []
