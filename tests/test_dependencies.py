"""Every package that we import is declared, where those who run the code will get it."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
OURS = {"benchmarks", "minilm", "optax_expgd", "tests"}
DISTRIBUTIONS = {"orbax": "orbax-checkpoint", "sklearn": "scikit-learn"}


def declared(*extras):
    names = set()
    optional = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    for requirement in PROJECT["dependencies"] + optional:
        name, inner = re.match(r"([\w-]+)(?:\[(.*)\])?", requirement).groups()
        names |= declared(*inner.split(",")) if name == PROJECT["name"] else {name}
    return names


def imported(folder, walk):
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                modules.add(node.module)
    packages = {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - OURS
    return {DISTRIBUTIONS.get(name, name.replace("_", "-")) for name in packages}


def test_importing_the_package_needs_no_extra():
    assert imported("optax_expgd", ast.iter_child_nodes) == declared() - {"jaxlib"}


@pytest.mark.parametrize(
    ("folder", "extras"),
    [
        ("optax_expgd", ["progress"]),
        ("examples", ["examples", "fine-tuning"]),
        ("benchmarks", ["cutest"]),
        ("tests", ["test"]),
    ],
)
def test_the_extras_bring_the_rest(folder, extras):
    assert {"jax", "numpy"} <= imported(folder, ast.walk) <= declared(*extras)
