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


def test_names_are_the_fields():
    """Each of these words once stood for something that the literature has a name for."""
    private = (
        "lockstep residents? bundles? side_by_side certificates? learned_cuts pacing rehearsal "
        "question landscape posing posed? standing equilibrium impossible helpers tradeoff watched "
        "orientation laws prover errands? dear priced"
    )
    word = re.compile(rf"(^|_)({'|'.join(private.split())})(_|$)")
    names = {(path, part) for path in TREES for part in path.with_suffix("").parts}
    for kind, field in [
        (ast.ClassDef | ast.FunctionDef, "name"),
        (ast.arg, "arg"),
        (ast.Name, "id"),
    ]:
        names |= {(path, getattr(node, field)) for path, node in nodes(kind)}
    split = {f"{path}: {name}": re.sub("(?<=[a-z])(?=[A-Z])", "_", name) for path, name in names}
    assert sorted(place for place, name in split.items() if word.search(name.lower())) == []
