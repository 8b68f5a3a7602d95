"""Results print as their summaries, unless they hold other things than numbers."""

from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from optax_expgd import least_squares, minimize, profile_intervals, uncertainty
from tests.straight_line import fit_line


def bowl(x):
    return (x - 1) ** 2


OUTCOMES = {
    "Fit": fit_line,
    "Result": lambda: minimize(bowl, 0.0),
    "Uncertainty": lambda: uncertainty(bowl, 1.0),
    "Intervals": lambda: profile_intervals(bowl, 1.0),
}


@pytest.mark.parametrize("kind", OUTCOMES)
def test_an_outcome_prints_as_its_summary_or_else_as_a_tuple(kind):
    found = OUTCOMES[kind]()
    for each in found, jax.device_get(found), jax.tree.map(lambda a: jnp.stack([a, a]), found):
        assert str(each) == repr(each) == each.summary()
        assert ElementTree.fromstring(each._repr_html_()).find("table/tbody/tr/td") is not None

    def check(other):
        assert repr(other).startswith(f"{kind}(")
        assert other._repr_html_() is None

    jax.eval_shape(check, found)
    check(jax.eval_shape(lambda: found))
    for change in np.shape, lambda _: 0, lambda _: None, lambda a: np.asarray(a, float):
        check(jax.tree.map(change, found))
    check(jax.tree.map(lambda a: a if a.dtype.kind == "i" else "text", found)._replace(x=1.0))


def test_names_are_escaped():
    name = "a<script>&`b`"
    fit = least_squares(
        lambda p: (p[name] + 0.9 * p["c"]) * np.arange(5) + p["c"] - 1, {name: 1, "c": 0}
    )
    page = ElementTree.fromstring(fit._repr_html_())
    assert page.find("table/tbody/tr/td").text == name
    assert page.find(".//script") is None


def test_the_summary_of_a_result():
    result = minimize(lambda p: bowl(p["a"]) + bowl(2 * p["b"]) + 3, {"a": 0, "b": 0})
    message, value, _, header, *rows = result.summary().splitlines()
    assert message == result.message
    assert value.startswith(f"Value 3 after {result.nit} steps")
    assert header.split() == ["name", "value"]
    assert {name: round(float(x), 3) for name, x in map(str.split, rows)} == {"a": 1, "b": 0.5}
