"""The first change along a line, for functions of the distance d whose kind is known."""

import jax
import numpy as np
import pytest

from optax_expgd._examination.probe import onset
from optax_expgd._examination.probe.onset import Onset, Reading, Scale

CHANGES = {
    "level": (lambda d: 0 * d, Onset.LEVEL),
    "noise": (lambda d: 1e-6 * np.sin(1e9 * d.real) + 0j, Onset.LEVEL),
    "a square": (lambda d: d**2, Onset.POWER),
    "a fourth power": (lambda d: d**4, Onset.POWER),
    "a hinge": (lambda d: (d - 0.6) * (d.real > 0.6), Onset.POWER),
    "a squared hinge": (lambda d: (d - 0.6) ** 2 * (d.real > 0.6), Onset.POWER),
    "a weak hinge before a steep one": (
        lambda d: 1e-3 * d**2 + (d - 0.6) ** 2 * (d.real > 0.6),
        Onset.POWER,
    ),
    "an exponential": (lambda d: np.exp(80 * (d - 1)), Onset.TAIL),
    "a softplus": (lambda d: np.log(1 + np.exp(200 * (d - 0.7))), Onset.TAIL),
    "a Gaussian": (lambda d: np.exp(-100 * (1 - d) ** 2), Onset.TAIL),
    "an inverse power": (lambda d: 1e-10 * d / (1 - d), Onset.TAIL),
    "a fall": (lambda d: -np.exp(80 * (d - 1)), Onset.FALL),
    "an inflection": (lambda d: -(d**3), Onset.FALL),
}


def kind(change, advance, unit=1.0):
    unit = np.float64(unit)
    scale, line = Scale.of(unit, unit, np.finfo(float).eps), onset.begin(1e-12, 0 * unit)
    while not line.done:
        value = change(np.complex128(1 - line.t, 1e-100))  # The complex step gives the slope.
        slope = 1e100 * value.imag
        reading = Reading(line.t, unit * value.real, unit * slope, unit * 1e-14, np.True_)
        line = advance(line, reading, scale, True)
    return line.onset


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=CHANGES)
def test_its_kind(change, expected, in_numpy):
    assert kind(change, onset.advance) == expected


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_compiled_and_in_any_units(unit, x64):
    advance = jax.jit(onset.advance)
    for name, (change, expected) in CHANGES.items():
        assert kind(change, advance, unit) == expected, name
