"""A traced function that compares equal to any other trace of the same computation."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from optax_expgd._jax import jaxprs
from optax_expgd._numerics import trees

# These carry derivative rules, which are Python functions made anew by every trace.
_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


@jax.tree_util.register_static
class Static:
    """Carries any object through `jit`. One that cannot be hashed is compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def _fingerprint(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_fingerprint(jaxprs.unclosed(value)), _fingerprint(
            getattr(value, "consts", ())
        )
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return Static(value)


def _jaxpr_fingerprint(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        custom = eqn.primitive.name in _CUSTOM
        params = [(k, v) for k, v in eqn.params.items() if not custom or k == "call_jaxpr"]
        return eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), _fingerprint(params)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


@jax.tree_util.register_static
class Program:
    """The code of a function, without the arrays that it closes over."""

    def __init__(self, jaxpr: Any, out_tree: Any, data: list[Any]) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        rules = [eqn for eqn in jaxprs.equations(jaxpr) if eqn.primitive.name in _CUSTOM]
        self.has_custom_rules = bool(rules)
        # What a rule closes over stays inside it, so such a program is tied to its data.
        tied = data if any(eqn.params["num_consts"] for eqn in rules) else []
        self._key = _fingerprint(jaxpr), out_tree, _fingerprint(tied)
        self._hash = hash(self._key)

    @classmethod
    def trace(cls, fun: Callable[..., Any], *args: Any) -> tuple["Program", list[Any]]:
        """`fun` as it is now, and the data to call it with."""
        # JAX remembers its traces by function, and has never seen this lambda.
        closed, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*args)
        data = list(map(trees.snapshot, closed.consts))
        inner = jaxprs.unclosed(closed)
        jaxpr = inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])
        return cls(jaxpr, jax.tree.structure(shape), data), data

    def equations(self) -> Iterator[Any]:
        return jaxprs.equations(self.jaxpr)

    def __call__(self, data: list[Any], *args: Any) -> Any:
        outputs = jax.core.eval_jaxpr(self.jaxpr, [], *data, *jax.tree.leaves(args))
        return self.out_tree.unflatten(outputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key
