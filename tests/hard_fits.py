"""Models on which a verdict easily goes wrong. Each is given by its residuals where it has any."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

U = np.linspace(-3, 3, 40)
FACTORS = np.outer([1.0, -2, 3], [2.0, 1, -1, 0.5])
COUNTS = np.array([3.0, 0, 12, 40, 1])
# The eight schools of Rubin (1981): the effect of coaching, and its standard error.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def squares(residuals):
    return lambda *args: jnp.sum(residuals(*args) ** 2)


def width(d):
    return jnp.exp(-((d * U) ** 2) / 2) - np.exp(-((1.3 * U) ** 2) / 2)


def width_and_amplitude(p):
    return p[1] * jnp.exp(-((p[0] * U) ** 2) / 2) - 2 * np.exp(-((1.3 * U) ** 2) / 2)


def factors(p):
    return jnp.outer(p[:3], p[3:]) - FACTORS


def far_peak(p):
    u = np.linspace(100, 200, 50)
    return p[0] * jnp.exp(-(((u - p[1]) / p[2]) ** 2) / 2) - np.exp(-(((u - 150) / 9) ** 2) / 2)


def schools(p):
    """The centred posterior, which has no lower bound, for any multiple of eight schools."""
    mean, t, theta = p[0], p[1], p[2:]
    effects, errors = (np.resize(data, len(theta)) for data in (EFFECTS, ERRORS))
    prior = (len(theta) - 1) * t + jnp.sum((theta - mean) ** 2) * jnp.exp(-2 * t) / 2
    return prior + jnp.sum(((effects - theta) / errors) ** 2) / 2


def poisson(m):
    return jnp.sum(m - COUNTS * jnp.log(m))


def integrate(field, y0, times, rates, rtol=1e-3, **options):
    # In JAX, a NumPy array that a cached trace holds keeps that trace's precision.
    times = times.copy()
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        times[-1],
        None,
        jnp.asarray(y0, float),
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3),
        throw=False,
        **options,
    ).ys


def chain(t, y, k):
    return jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1], k[1] * y[1] - k[2] * y[2]])


def lotka_volterra(t, y, k):
    return jnp.array([k[0] * y[0] - k[1] * y[0] * y[1], k[3] * y[0] * y[1] - k[2] * y[1]])


def ode_fit(field, y0, truth, seed=0, **options):
    """Residuals whose values have small jumps, wherever the integrator changes its steps."""
    times = np.linspace(0.25, 10, 40)
    data = integrate(field, y0, times, jnp.array(truth, float), rtol=1e-6)
    data += 0.01 * np.random.default_rng(seed).normal(size=data.shape)
    # JAX keeps the traces of a jitted function, and those of diffrax take seconds.
    return jax.jit(lambda k, noise=0.0: integrate(field, y0, times, k, **options) - data - noise)
