"""How the loop runs under `vmap`.

In lockstep, every lane waits for the slowest and computes both sides of every branch, and on a CPU
a small problem spends its time in dispatching kernels. So there, the lanes of a small problem run
one after the other, all inside one kernel.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from optax_expgd._jax import mesh, xla
from optax_expgd._numerics import blocks
from optax_expgd._solver import loop
from optax_expgd._solver.driver import Driver, Problem


def solve(driver: Driver, problem: Problem, progress: bool) -> Any:
    """`loop.solve`, in the form that suits the problem."""
    if progress or not _is_small(driver, problem):
        return loop.solve(driver, problem, progress)
    return _in_turn(functools.partial(loop.solve, driver))(problem)


def _is_small(driver: Driver, problem: Problem) -> bool:
    return (
        driver.plain
        and blocks.real_size(problem.x0) ** 2 <= xla.SMALL
        and not mesh.is_spread(problem)
        and xla.fits_one_kernel(jax.make_jaxpr(problem.objective.evaluate)(problem.x0))
    )


def _in_turn(fun: Callable[[Problem], Any]) -> Callable[[Problem], Any]:
    @jax.custom_batching.custom_vmap
    def run(problem: Problem) -> Any:
        return xla.one_kernel(fun, problem)

    @run.def_vmap
    def run_lanes(size: int, batched: Any, problem: Problem) -> tuple[Any, Any]:
        flags, treedef = jax.tree.leaves(batched), jax.tree.structure(problem)

        def every_lane(problem: Problem) -> Any:
            leaves = jax.tree.leaves(problem)

            def one_lane(own: dict[int, jax.Array]) -> Any:
                return fun(
                    jax.tree.unflatten(treedef, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
                )

            return jax.lax.map(one_lane, {i: leaves[i] for i, flag in enumerate(flags) if flag})

        if mesh.is_spread(problem):  # Each device would wait for the lanes of all the others.
            out = jax.vmap(fun, (jax.tree.unflatten(treedef, [0 if f else None for f in flags]),))(
                problem
            )
        else:
            out = _in_turn(every_lane)(problem)
        return out, jax.tree.map(lambda _: True, out)

    return run
