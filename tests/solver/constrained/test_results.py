"""Results with constraints, wherever a result may go."""

import pickle

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from jax.experimental import checkify
from jax.sharding import PartitionSpec
from scipy.optimize import NonlinearConstraint

from optax_expgd import Fit, Result, Uncertainty, minimize, multistart, uncertainty
from tests.helpers import compilations
from tests.solver.constrained.problems import SLOPE, WHOLE, on_circle, unmix

slow = pytest.mark.slow


def errors():
    return uncertainty(lambda x: x @ x, np.full(3, 1 / 3), constraints=WHOLE)


@pytest.mark.parametrize(
    ("make", "plain"), [(on_circle, Result), (unmix, Fit), (errors, Uncertainty)]
)
def test_it_extends_the_plain_class_and_is_restored_whole(make, plain, tmp_path):
    found = make()
    assert isinstance(found, plain)
    assert found._fields[: len(plain._fields)] == plain._fields
    blank = jax.tree.map(jnp.zeros_like, found)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "found", found)
        checkpointer.wait_until_finished()
        copies = [
            checkpointer.restore(tmp_path / "found", blank),
            pickle.loads(pickle.dumps(found)),
        ]
    for copy in [*copies, flax.serialization.from_bytes(blank, flax.serialization.to_bytes(found))]:
        assert type(copy) is type(found)
        chex.assert_trees_all_equal(copy, found)
        assert str(copy) == found.summary()


def test_the_summary_has_the_multipliers():
    assert on_circle().summary().splitlines()[-1].split() == ["constraints[0]", "-2.5"]
    assert "multiplier" in unmix()._repr_html_()
    assert "multipliers=" in repr(jax.tree.map(jnp.shape, on_circle()))


def test_other_data_and_limits_compile_nothing():
    on_circle()
    slope, start = jnp.array([1.0, 0]), jnp.array([2.0, 2])
    with compilations() as compiled:
        result = on_circle(start, slope, lower=4.0, upper=4.0)
    assert not compiled
    np.testing.assert_allclose(result.x, [-2, 0], atol=1e-6)


def test_a_constraint_is_seen_as_it_is_now():
    limit = np.ones(1)
    above = {"type": "ineq", "fun": lambda x: x - limit}
    assert minimize(jnp.square, 5.0, constraints=above).x == 1
    limit[0] = 2
    assert minimize(jnp.square, 5.0, constraints=above).x == 2


@slow
@pytest.mark.parametrize("solve", [on_circle, unmix, errors])
def test_both_forms_agree_under_strict_promotion(solve, rtol):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        plain, compiled = solve(), jax.jit(solve)()
    chex.assert_trees_all_equal_shapes_and_dtypes(plain, compiled)
    np.testing.assert_allclose(plain.x, compiled.x, rtol=rtol)


@slow
def test_lanes_on_devices_with_a_derivative():
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), "lanes")
    least = jax.value_and_grad(lambda limit: on_circle(lower=-np.inf, upper=limit).x[0])
    spec, limits = PartitionSpec("lanes"), jnp.arange(1.0, 5)
    found = jax.jit(jax.shard_map(jax.vmap(least), mesh=mesh, in_specs=spec, out_specs=spec))(
        limits
    )
    np.testing.assert_allclose(found, [-0.6 * limits**0.5, -0.3 / limits**0.5], rtol=1e-5)


@slow
def test_a_check_in_a_constraint_is_reported():
    def squares(x):
        checkify.check(x[0] > -0.5, "too far")
        return x @ x

    circle = NonlinearConstraint(squares, 1, 1)
    error, _ = checkify.checkify(lambda a: minimize(jnp.dot, [1, 0], (a,), constraints=circle))(
        SLOPE
    )
    assert "too far" in error.get()


@slow
def test_multistart_takes_no_infeasible_point_for_a_lower_one():
    """The constraint holds from 1 to 3. Its violation has another minimum near -2."""
    valley = NonlinearConstraint(lambda x: (x - 1) * (x - 3) * ((x + 2) ** 2 + 0.1), -np.inf, 0)
    found = multistart(lambda start: minimize(lambda x: x, start, constraints=valley), 0.0, (-4, 4))
    np.testing.assert_allclose(found.best.x, 1, rtol=1e-5)
    np.testing.assert_allclose(found.best.multipliers[0], -1 / 18.2, rtol=1e-4)
    assert found.failures > 0
    assert "Warning" not in found.summary()
