"""A traced function that compares equal to any other trace of the same computation."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
from jax.extend import core

from optax_expgd._inputs import masks
from optax_expgd._jax import jaxprs, xla
from optax_expgd._jax.types import Tree, TreeDef
from optax_expgd._numerics import trees


@jax.tree_util.register_static
class Program:
    """The code of a function, without the arrays that it closes over.

    Two programs can be equal though their custom derivative rules differ: see `Objective.key`.
    """

    def __init__(self, jaxpr: core.Jaxpr, out_tree: TreeDef, refs: dict[int, object]) -> None:
        self.jaxpr, self.out_tree, self.refs = jaxpr, out_tree, refs
        self.primitives = {eqn.primitive.name for eqn in self.equations()}
        self.has_custom_rules = not self.primitives.isdisjoint(jaxprs.CUSTOM)

    @functools.cached_property
    def _key(self) -> Hashable:
        return jaxprs.fingerprint(self.jaxpr), self.out_tree, tuple(map(id, self.refs.values()))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def equations(self) -> Iterator[core.JaxprEqn]:
        return jaxprs.equations(self.jaxpr)

    @functools.cached_property
    def used(self) -> list[bool]:
        """Whether each input has a part in any output."""
        return jaxprs.used_inputs(self.jaxpr)

    @functools.cached_property
    def is_small(self) -> bool:
        return xla.is_small(self.jaxpr)

    @functools.cached_property
    def is_unrolled(self) -> bool:
        return xla.is_unrolled(self.jaxpr)

    @property
    def outputs(self) -> Tree:
        """The types of what it returns."""
        return self.out_tree.unflatten([var.aval for var in self.jaxpr.outvars])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Closure(NamedTuple):
    """A program with the arrays that it closes over, which are the leaves of this pytree."""

    program: Program
    data: list[Tree]  # None in place of a reference, which stays in the program.

    @classmethod
    def trace(cls, fun: Callable[..., Tree], *args: Tree) -> "Closure":
        """`fun` as it is now."""
        # JAX remembers its traces by function, and has never seen this lambda.
        closed, shape = jax.make_jaxpr(lambda *args: fun(*args), return_shape=True)(*args)
        closed = jaxprs.read_references(jaxprs.expose_constants(closed))
        refs = {i: const for i, const in enumerate(closed.consts) if jaxprs.is_ref(const)}
        data = [None if i in refs else trees.snapshot(c) for i, c in enumerate(closed.consts)]
        inner = jaxprs.unclosed(closed)
        jaxpr = inner.replace(constvars=[], invars=[*inner.constvars, *inner.invars])
        program = Program(jaxpr, jax.tree.structure(shape), refs)
        for i, constant in enumerate(closed.consts):
            if masks.was_dropped(constant) and program.used[i]:
                raise masks.dropped_error(constant)
        return cls(program, data)

    def with_numbers_as_data(self) -> "Closure":
        """So a Python number that it only hands to a solver is no part of its code."""
        jaxpr, numbers = jaxprs.expose_literals(self.program.jaxpr, len(self.data))
        program = Program(jaxpr, self.program.out_tree, self.program.refs)
        return Closure(program, [*self.data, *numbers])

    def __call__(self, *args: Tree) -> Tree:
        data = [self.program.refs.get(i, leaf) for i, leaf in enumerate(self.data)]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *data, *jax.tree.leaves(args))
        return self.program.out_tree.unflatten(outputs)
