"""The former paths of classes, which pickles have recorded.

A checkpoint also fixes the names of the fields of a state, so some fields hold other things than
their names say. Only `_results/codes.py` and the modules named `saved.py` read or write those.
"""

import importlib
import sys
import types

# Each former path, and the present one.
_MOVED_MODULES = {
    "_auto": "_optimizers.auto",
    "_expgd": "_optimizers.expgd",
    "_minimize": "_solver.minimize",
    "_result": "_results.result",
    "_solver.constrained.results": "_results.constrained",
    "_solver.fit": "_results.fit",
    "_solver.message": "_verification.status",
    "_solver.released": "_optimizers.expbfgs.saved",
    "_solver.result": "_results.result",
    "_solver.uncertainty": "_inference.uncertainty",
    "_trajectory": "_solver.trajectory",
}
_MOVED_CLASSES = {
    "_formats.Control": "_optimizers.expbfgs.saved.Control",
    "_formats.DefaultState": "_optimizers.expbfgs.saved.DefaultState",
    "_optimizers.expbfgs.state.Control": "_optimizers.expbfgs.saved.Control",
    "_optimizers.minibatch.Record": "_optimizers.minibatch.losses.Record",
    "_optimizers.minibatch.Window": "_optimizers.minibatch.losses.Window",
    "_optimizers.minibatch._Record": "_optimizers.minibatch.losses.Record",
    "_optimizers.minibatch._Window": "_optimizers.minibatch.losses.Window",
    "_solver.result.Status": "_verification.status.Status",
}


def alias_moved_names() -> None:
    """Lets pickles of earlier formats find their classes."""

    def locate(path: str) -> tuple[types.ModuleType, str]:
        module, _, name = f"optax_expgd.{path}".rpartition(".")
        return importlib.import_module(module), name

    for old, new in _MOVED_MODULES.items():
        sys.modules[f"optax_expgd.{old}"] = importlib.import_module(f"optax_expgd.{new}")
    for old, new in _MOVED_CLASSES.items():
        setattr(*locate(old), getattr(*locate(new)))
