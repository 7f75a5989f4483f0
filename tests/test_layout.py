"""Rules for the source that the import contracts in pyproject.toml cannot state."""

import ast
from collections import Counter

from support import ROOT

from kaldiext.cli.commands import COMMANDS

SOURCES = [path for path in (ROOT / "kaldiext").rglob("*.py") if path.name != "__init__.py"]


def test_a_class_name_stands_for_one_class():
    trees = (ast.parse(path.read_text()) for path in SOURCES)
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]


def test_the_stages_folders_hold_commands_and_the_options_that_they_share():
    modules = {".".join(p.relative_to(ROOT / "kaldiext").with_suffix("").parts) for p in SOURCES}
    others = modules - {command.module for command in COMMANDS.values()}
    parts_of_train = {f"stages.whole.{name}" for name in ("acoustic", "language", "testing")}
    assert {m for m in others if m.startswith("stages.") and ".shared" not in m} == parts_of_train
