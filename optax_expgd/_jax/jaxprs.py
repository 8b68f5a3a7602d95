"""Reading jaxprs, whose classes differ between releases."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Generic, Literal, TypeVar, cast

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jax.typing import ArrayLike

from optax_expgd._jax.types import AnyJaxpr, Tree

_T = TypeVar("_T")
_Map = Callable[[jax.Array], jax.Array]
_StandIn = Callable[..., list[jax.Array]] | Literal[False] | None  # For an equation.

# These carry derivative rules, which are Python functions made anew by every trace.
CUSTOM = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
# What is left of a custom VJP in forward mode. It objects only when it is run.
BACKWARD_ONLY = ("custom_lin", "call_hi_primitive_linearized")


@jax.tree_util.register_static
class Static(Generic[_T]):
    """Carries any object through `jit`. One that cannot be hashed is compared by identity."""

    def __init__(self, value: _T) -> None:
        self.value = value
        try:
            hash(value)
            self._key: tuple[type, object] = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def unclosed(jaxpr: AnyJaxpr) -> core.Jaxpr:
    return cast(core.Jaxpr, getattr(jaxpr, "jaxpr", jaxpr))


def array_type(var: core.Var | core.Literal) -> jax.core.ShapedArray:
    """That of a variable which is known to be an array."""
    return cast(jax.core.ShapedArray, var.aval)


def _parameters(eqn: core.JaxprEqn) -> dict[str, object]:
    """Those that say what an equation computes, which its derivative rules do not."""
    if eqn.primitive.name not in CUSTOM:
        return eqn.params
    if "call_jaxpr" in eqn.params:
        return {"code": eqn.params["call_jaxpr"]}
    # Flags such as `jax_custom_vjp3` put the function and its rules into one object.
    inner = getattr(eqn.params.get("_prim"), "params", {})
    return {"code": inner["traced"].jaxpr} if "traced" in inner else eqn.params | inner


def equations(jaxpr: AnyJaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation of `jaxpr`, and of those inside it."""
    for eqn in unclosed(jaxpr).eqns:
        yield eqn
        for param in _parameters(eqn).values():
            for item in param if isinstance(param, tuple | list) else [param]:
                if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                    yield from equations(item)


def fingerprint(value: object) -> Hashable:
    """Equal for two traces of the same computation. It leaves out custom derivative rules."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _code(unclosed(value)), fingerprint(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray | np.generic | float | complex):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    return Static(value)


def _code(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def name(var: core.Var | core.Literal) -> Hashable:
        if isinstance(var, core.Literal):
            return var.aval, np.asarray(var.val).tobytes()
        return var.aval, numbers.setdefault(var, len(numbers))

    def equation(eqn: core.JaxprEqn) -> Hashable:
        params = fingerprint(list(_parameters(eqn).items()))
        return eqn.primitive, tuple(map(name, [*eqn.invars, *eqn.outvars])), params

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def is_ref(value: object) -> bool:
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def is_call(eqn: core.JaxprEqn) -> bool:
    return eqn.primitive.name in ("jit", "pjit")


def called(eqn: core.JaxprEqn) -> core.Jaxpr | None:
    """The jaxpr that an equation calls on its own operands, if that is all it does."""
    inner = eqn.params.get("jaxpr" if is_call(eqn) else "call_jaxpr")
    return None if inner is None else unclosed(inner)


def used_inputs(jaxpr: core.Jaxpr) -> list[bool]:
    return list(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def _hides_constants(eqn: core.JaxprEqn) -> bool:
    if not is_call(eqn):
        return False
    called = eqn.params["jaxpr"]
    return bool(called.consts) or any(map(_hides_constants, unclosed(called).eqns))


def _alone(
    eqn: core.JaxprEqn, source: core.Jaxpr, operands: Sequence[jax.Array]
) -> list[jax.Array]:
    """Evaluates one equation of the jaxpr `source`."""
    pairs = zip(eqn.invars, operands, strict=True)
    inputs = {var: operand for var, operand in pairs if not isinstance(var, core.Literal)}
    alone = core.Jaxpr([], list(inputs), eqn.outvars, [eqn], debug_info=unnamed(source))
    return jax.core.eval_jaxpr(alone, [], *inputs.values())


def evaluate(
    closed: core.ClosedJaxpr,
    args: Sequence[jax.Array],
    special: Callable[[core.JaxprEqn], _StandIn],
) -> list[jax.Array]:
    """Like `eval_jaxpr`, but `special(eqn)` may give a function to call in an equation's place."""
    jaxpr = unclosed(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))

    def read(var: core.Var | core.Literal) -> jax.Array:
        return var.val if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        results = fun(*operands) if (fun := special(eqn)) else _alone(eqn, jaxpr, operands)
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def with_body(
    eqn: core.JaxprEqn, body: Callable[..., list[jax.Array]], *operands: jax.Array
) -> list[jax.Array]:
    """Evaluates an equation such as a `scan`, with a function of the same types for its jaxpr."""
    closed = jax.make_jaxpr(body)(*eqn.params["jaxpr"].in_avals)
    return _alone(eqn.replace(params=eqn.params | {"jaxpr": closed}), unclosed(closed), operands)


def expose_constants(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Inlines the calls of `jit` that close over arrays, which so become constants of the whole."""
    if not any(map(_hides_constants, unclosed(closed).eqns)):
        return closed

    def inline(eqn: core.JaxprEqn) -> _StandIn:
        return _hides_constants(eqn) and (lambda *args: evaluate(eqn.params["jaxpr"], args, inline))

    return jax.make_jaxpr(lambda *args: evaluate(closed, args, inline))(*closed.in_avals)


def expose_literals(jaxpr: core.Jaxpr, position: int) -> tuple[core.Jaxpr, list[ArrayLike]]:
    """Makes inputs, from `position` on, of the numbers in its own equations. Also returns those."""
    literals = [var for eqn in jaxpr.eqns for var in eqn.invars if isinstance(var, core.Literal)]
    inputs = unclosed(jax.make_jaxpr(lambda *_: ())(*(var.aval for var in literals))).invars
    rest = iter(inputs)
    eqns = [
        eqn.replace(invars=[next(rest) if isinstance(v, core.Literal) else v for v in eqn.invars])
        for eqn in jaxpr.eqns
    ]
    invars = [*jaxpr.invars[:position], *inputs, *jaxpr.invars[position:]]
    exposed = jaxpr.replace(invars=invars, eqns=eqns, debug_info=unnamed(jaxpr))
    return exposed, [var.val for var in literals]


def with_division(
    divide: Callable[[jax.Array, jax.Array], jax.Array], fun: _Map, x: jax.Array
) -> _Map:
    """`fun`, from one array like `x` to another, with `divide` for its divisions outside loops."""
    closed = jax.make_jaxpr(fun)(x)

    def divides(eqn: core.JaxprEqn) -> bool:
        return eqn.primitive.name == "div" and not isinstance(eqn.invars[1], core.Literal)

    def special(eqn: core.JaxprEqn) -> _StandIn:
        if is_call(eqn) and any(map(divides, equations(eqn.params["jaxpr"]))):
            return lambda *args: evaluate(eqn.params["jaxpr"], args, special)
        return divides(eqn) and (lambda *args: [divide(*args)])

    return lambda x: evaluate(closed, [x], special)[0]


def read_references(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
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
    values = [
        eqn.primitive.bind(refs[cast(core.Var, eqn.invars[0])], **eqn.params) for eqn in reads
    ]
    pure = core.Jaxpr([], inputs, jaxpr.outvars, rest, debug_info=unnamed(jaxpr))
    run = functools.partial(jax.core.eval_jaxpr, pure, [], *closed.consts, *values)
    return jax.make_jaxpr(lambda *args: run(*args))(*closed.in_avals)


def unnamed(jaxpr: core.Jaxpr) -> "jax.core.DebugInfo":
    return jaxpr.debug_info._replace(arg_names=None, result_paths=None)


def names_axes(eqn: core.JaxprEqn) -> bool:
    """Whether an equation is a collective, over an axis of `vmap` or of `shard_map`."""
    named = not all(isinstance(axis, int) for axis in eqn.params.get("axes", ()))
    return "axis_name" in eqn.params or named and eqn.primitive.name not in ("pvary", "pcast")


def unwrapped(constant: Tree) -> Tree:
    """In jax 0.8, a constant of a trace wraps its NumPy array."""
    return getattr(constant, "val", constant)
