"""What exists only to keep released programs and files working."""

import importlib
import sys

# Pickles name the module of each class and function.
_MOVED = {
    "_auto": "_optimizers.auto",
    "_expgd": "_optimizers.expgd",
    "_minimize": "_solver.minimize",
    "_result": "_solver.result",
    "_trajectory": "_solver.trajectory",
}


def alias_moved_modules() -> None:
    """Lets pickles of format 1 find their classes."""
    for old, new in _MOVED.items():
        sys.modules[f"optax_expgd.{old}"] = importlib.import_module(f"optax_expgd.{new}")
