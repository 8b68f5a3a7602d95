"""Imports run downwards only."""

import re
from pathlib import Path

import optax_expgd

PACKAGE = Path(optax_expgd.__file__).parent
LAYERS = [
    "_jax",
    "_numerics",
    "_inputs",
    "_verification",
    "_optimizers",
    "theory",
    "_solver",
    "_inference",
    "_multistart",
]


def test_no_layer_imports_a_higher_one():
    for height, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            imported = re.findall(
                r"^from optax_expgd\.(\w+)", path.read_text("utf-8"), re.MULTILINE
            )
            assert set(imported) <= set(LAYERS[: height + 1]), path


def test_only_the_entry_points_know_of_constraints():
    users = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if "_solver.constrained" in path.read_text("utf-8") and path.parent.name != "constrained"
    }
    assert users == {
        "_solver/minimize.py",
        "_solver/least_squares.py",
        "_inference/uncertainty.py",
        "_inference/profile.py",
        "_multistart/solver.py",
    }


def test_only_one_module_reads_the_fields_whose_names_mislead():
    for path in PACKAGE.rglob("*.py"):
        found = re.findall(r"\.(control|warmth|distance)\b", path.read_text("utf-8"))
        assert not found or path.name == "_formats.py", path


def test_the_descent_knows_nothing_of_the_test():
    source = (PACKAGE / "_optimizers/expbfgs/descent.py").read_text("utf-8")
    assert not re.search(r"^from .*\b(verification|rule|state)\b", source, re.MULTILINE)
