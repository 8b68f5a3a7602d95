"""Single problems from the sif2jax package, which takes minutes to import as a whole."""

import functools
import importlib
import importlib.util
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def _enter(package: str) -> ModuleType:
    """A package whose modules can be imported, though its `__init__.py` has not run."""
    if package not in sys.modules:
        if (spec := importlib.util.find_spec(package)) is None:
            raise ImportError("A full run needs the `cutest` extra.")
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return sys.modules[package]


@functools.cache
def _modules(folder: str) -> dict[str, str]:
    """For each class in a folder, its module."""
    *_, package = map(_enter, ["sif2jax", "sif2jax.cutest", f"sif2jax.cutest._{folder}"])
    return {
        name: f"{package.__name__}.{path.stem}"
        for path in sorted(Path(*package.__path__).glob("*.py"))
        for name in re.findall(r"(?m)^class (\w+)", path.read_text(encoding="utf-8"))
    }


def problem(name: str, *folders: str) -> Any:
    """From the first of these folders that has it."""
    module = next(found[name] for found in map(_modules, folders) if name in found)
    return getattr(importlib.import_module(module), name)()
