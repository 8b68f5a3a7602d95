"""What a loop can learn from the state of any optimizer that holds one of this package's."""

import jax
import jax.numpy as jnp
import optax

from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Blocks
from optax_expgd._optimizers import auto
from optax_expgd._optimizers.auto import AutoExpGDState
from optax_expgd._optimizers.expbfgs import saved
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState
from optax_expgd._optimizers.expgd import ExpGDState
from optax_expgd._optimizers.minibatch import MinibatchExpGDState
from optax_expgd._verification.findings import Finding


def undoes_its_steps(state: optax.OptState) -> bool:
    """Whether the optimizer must be shown a bad step, and then finds its own way back."""
    return bool(trees.find(ExpBFGSState, state))


def verdict(state: optax.OptState) -> tuple[jax.Array, jax.Array]:
    """Whether an optimizer that undoes its steps has found a minimum, and whether it has ended."""
    flags = jnp.array([[s.solved, s.finished] for s in trees.find(ExpBFGSState, state)]).all(0)
    return flags[0], flags[1]


def _is_own(node: Tree) -> bool:
    return isinstance(node, ExpBFGSState | saved.DefaultState)


def _own(state: optax.OptState) -> list[ExpBFGSState]:
    return list(filter(_is_own, jax.tree.leaves(state, _is_own)))


def blamed(state: optax.OptState) -> Blocks:
    """After a failure, blocks that mark the variables which are to blame."""
    return next((saved.blamed(own) for own in _own(state)), ())


def effective(state: optax.OptState) -> Blocks:
    """Blocks that mark the variables which have been seen with a gradient or with curvature."""
    return next((own.mattered for own in _own(state)), ())


def has_idle(state: optax.OptState) -> jax.Array:
    """Whether some variable is known never to have had an effect."""
    return xp.array([~xp.all(block) for block in effective(state)], bool).any()


def finding(state: optax.OptState) -> Count:
    """What the test for a minimum found, if the optimizer has one and has ended."""
    for own in _own(state):
        return saved.final_finding(own)
    return Finding.UNTESTED


def with_finding(
    state: optax.OptState, when: jax.Array, finding: jax.Array, marks: Blocks = ()
) -> optax.OptState:
    """`state`, with the finding of an examination in place of what `expbfgs` had concluded."""

    def note(node: Tree) -> Tree:
        return saved.with_finding(node, when, finding, marks) if _is_own(node) else node

    return jax.tree.map(note, state, is_leaf=_is_own)


def retreat(state: optax.OptState) -> optax.OptState | None:
    """The state to retry a bad step with; None if the same step would only be taken again."""
    if not trees.find(AutoExpGDState, state):
        return None

    def is_auto(node: Tree) -> bool:
        return isinstance(node, AutoExpGDState)

    return jax.tree.map(lambda n: auto.retreat(n) if is_auto(n) else n, state, is_leaf=is_auto)


def noise(state: optax.OptState) -> jax.Array | None:
    """The rounding seen in the values, by an optimizer that finds its own step size."""
    autos = trees.find(AutoExpGDState, state)
    return autos[0].noise if autos else None


def restarted(before: optax.OptState, after: optax.OptState) -> jax.Array:
    """Whether the update between two states cut the step back."""
    pairs = zip(trees.find(ExpGDState, before), trees.find(ExpGDState, after), strict=True)
    flags = [(old.k > 0) & (new.k == 1) for old, new in pairs]
    flags += map(auto.just_restarted, trees.find(AutoExpGDState, after))
    flags += [saved.was_rejected(state) for state in trees.find(ExpBFGSState, after)]
    others = zip(*(trees.find(MinibatchExpGDState, s) for s in (before, after)), strict=True)
    flags += [new.restarts > old.restarts for old, new in others]
    return jnp.any(jnp.array(flags, bool))
