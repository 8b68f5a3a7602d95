"""Reading jaxprs, whose classes differ between releases."""

import functools
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

# These carry derivative rules, which are Python functions made anew by every trace.
CUSTOM = ("custom_jvp_call", "custom_vjp_call")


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


def unclosed(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, and of those inside it."""
    for eqn in unclosed(jaxpr).eqns:
        yield eqn
        for param in eqn.params.values():
            for item in param if isinstance(param, tuple | list) else [param]:
                if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                    yield from equations(item)


def fingerprint(value: Any) -> Hashable:
    """Equal for two traces of the same computation. It leaves out custom derivative rules."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _code(unclosed(value)), fingerprint(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return Static(value)


def _code(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: Any) -> Hashable:
        custom = eqn.primitive.name in CUSTOM
        params = [(k, v) for k, v in eqn.params.items() if not custom or k == "call_jaxpr"]
        return eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), fingerprint(params)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def is_ref(value: Any) -> bool:
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def _is_call(eqn: Any) -> bool:
    return eqn.primitive.name in ("jit", "pjit")


def _hides_constants(eqn: Any) -> bool:
    if not _is_call(eqn):
        return False
    called = eqn.params["jaxpr"]
    return bool(called.consts) or any(map(_hides_constants, unclosed(called).eqns))


def expose_constants(closed: Any) -> Any:
    """Inlines the calls of `jit` that close over arrays, which so become constants of the whole."""
    if not any(map(_hides_constants, unclosed(closed).eqns)):
        return closed

    def evaluate(closed: Any, *args: Any) -> list[Any]:
        jaxpr = unclosed(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

        def read(var: Any) -> Any:
            return var.val if isinstance(var, core.Literal) else known[var]

        for eqn in jaxpr.eqns:
            if _hides_constants(eqn):
                results = evaluate(eqn.params["jaxpr"], *map(read, eqn.invars))
            else:
                inputs = [*{var: 0 for var in eqn.invars if not isinstance(var, core.Literal)}]
                alone = core.Jaxpr([], inputs, eqn.outvars, [eqn], debug_info=unnamed(jaxpr))
                results = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    return jax.make_jaxpr(lambda *args: evaluate(closed, *args))(*closed.in_avals)


def read_references(closed: Any) -> Any:
    """Reads now the references that are only read, so that they become constants like any other."""
    jaxpr = unclosed(closed)
    refs = {var: c for var, c in zip(jaxpr.constvars, closed.consts, strict=True) if is_ref(c)}
    if not refs:
        return closed
    for eqn in jaxpr.eqns:
        if eqn.primitive.name != "get" or len(eqn.invars) > 1:
            for var in eqn.invars:
                if not isinstance(var, core.Literal):
                    refs.pop(var, None)
    reads = [eqn for eqn in jaxpr.eqns if eqn.primitive.name == "get" and eqn.invars[0] in refs]
    rest = [eqn for eqn in jaxpr.eqns if not any(eqn is read for read in reads)]
    inputs = [*jaxpr.constvars, *(eqn.outvars[0] for eqn in reads), *jaxpr.invars]
    values = [eqn.primitive.bind(refs[eqn.invars[0]], **eqn.params) for eqn in reads]
    pure = core.Jaxpr([], inputs, jaxpr.outvars, rest, debug_info=unnamed(jaxpr))
    run = functools.partial(jax.core.eval_jaxpr, pure, [], *closed.consts, *values)
    return jax.make_jaxpr(lambda *args: run(*args))(*closed.in_avals)


def unnamed(jaxpr: Any) -> Any:
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def names_axes(eqn: Any) -> bool:
    """Whether an equation is a collective, over an axis of `vmap` or of `shard_map`."""
    named = not all(isinstance(axis, int) for axis in eqn.params.get("axes", ()))
    return "axis_name" in eqn.params or named and eqn.primitive.name not in ("pvary", "pcast")
