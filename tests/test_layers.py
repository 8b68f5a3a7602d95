"""The structure that `CONTRIBUTING.md` describes."""

import ast
import collections
import re
from pathlib import Path

import optax_expgd

PACKAGE = Path(optax_expgd.__file__).parent
SOURCES = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
LAYERS = [
    "_jax",
    "_numerics",
    "_inputs",
    "_verification",
    "_optimizers",
    "theory",
    "_loop",
    "_linearization",
    "_covariance",
    "_examination",
    "_derivatives",
    "_methods",
    "_results",
    "_solver",
    "_inference",
    "_multistart",
]


def imports(path):
    """The paths within the package that a file imports, as tuples."""
    for node in ast.walk(ast.parse(SOURCES[path])):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("optax_expgd"):
            yield from (tuple(f"{node.module}.{name.name}".split(".")[1:]) for name in node.names)


def test_no_layer_imports_a_higher_one():
    for path in SOURCES:
        if len(path.parts) > 1:
            allowed = LAYERS[: LAYERS.index(path.parts[0]) + 1]
            assert {imported[0] for imported in imports(path)} <= set(allowed), path


def test_no_method_imports_another():
    for path in SOURCES:
        if path.parts[0] == "_methods" and len(path.parts) > 2:
            others = {i[1] for i in imports(path) if i[0] == "_methods"}
            assert others <= {path.parts[1], "endings"}, path


def test_the_stepper_knows_only_the_interface_of_a_linearization():
    for name in ["stepper.py", "damping.py"]:
        path = Path("_methods/levenberg_marquardt", name)
        assert {i[1] for i in imports(path) if i[0] == "_linearization"} == {"interface"}


def test_only_the_table_gives_the_findings_that_no_state_holds():
    for path, source in SOURCES.items():
        made = re.findall(r"(?<!== )(?<!!= )Finding\.(INFEASIBLE|MASKED|SADDLE|NO_EFFECT)", source)
        assert not made or path.name == "findings.py" or path.parts[0] == "_results", path


def test_no_decision_depends_on_the_form_of_the_loop():
    for path, source in SOURCES.items():
        if "is_numpy()" in source and path.parts[0] not in ("_jax", "_numerics"):
            assert path.as_posix() in ("_examination/products.py", "_methods/sqp/geometry.py")


def test_no_two_classes_share_a_name():
    names = [name for s in SOURCES.values() for name in re.findall(r"(?m)^class _?(\w+)", s)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_only_one_module_takes_powers_of_the_machine_epsilon():
    for path, source in SOURCES.items():
        if path.parts[0] in LAYERS[LAYERS.index("_loop") :]:
            assert not re.search(r"eps ?\*\*", source), path


def test_only_the_modules_for_saved_files_read_the_fields_whose_names_mislead():
    for path, source in SOURCES.items():
        assert not re.search(r"\.(control|warmth|distance)\b", source) or path.name == "saved.py"


def test_only_the_name_for_a_pytree_is_any():
    users = [p.as_posix() for p, s in SOURCES.items() if re.search(r"import .*\bAny\b", s)]
    assert users == ["_jax/types.py"]


def test_the_descent_knows_nothing_of_the_test():
    names = {part for i in imports(Path("_optimizers/expbfgs/descent.py")) for part in i}
    assert names.isdisjoint({"verification", "rule", "state"})
