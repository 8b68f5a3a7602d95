"""Draws an efficient frontier from one `vmap`, with its slopes from the multipliers."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from optax_expgd import Result, minimize

# Made-up assets, with their yearly returns, standard deviations and correlations.
NAMES = ["bills", "bonds", "property", "shares", "ventures"]
RETURNS = np.array([0.02, 0.035, 0.055, 0.075, 0.10])
RISKS = np.array([0.02, 0.06, 0.13, 0.17, 0.30])
CORRELATIONS = np.array(
    [
        [1.0, 0.3, 0.0, 0.0, 0.0],
        [0.3, 1.0, 0.2, 0.1, 0.0],
        [0.0, 0.2, 1.0, 0.5, 0.3],
        [0.0, 0.1, 0.5, 1.0, 0.6],
        [0.0, 0.0, 0.3, 0.6, 1.0],
    ]
)
COVARIANCE = RISKS[:, None] * CORRELATIONS * RISKS


def best_portfolio(cap: jax.Array) -> Result:
    """The greatest return for this risk, with all money invested and nothing borrowed."""
    invested = LinearConstraint(np.ones(len(NAMES)), 1, 1)
    risk = NonlinearConstraint(lambda w: (w @ COVARIANCE @ w) ** 0.5, -np.inf, cap)
    start = np.full(len(NAMES), 1 / len(NAMES))
    return minimize(lambda w: -RETURNS @ w, start, bounds=(0, None), constraints=[invested, risk])


def main() -> None:
    caps = np.linspace(0.01, 0.29, 141)
    found = jax.vmap(best_portfolio)(caps)
    print(found)  # No portfolio is safe enough for the first few caps.

    # A multiplier is the derivative of the least value with respect to its limit.
    solved = np.asarray(found.success)
    caps, returns, slopes = caps[solved], -found.fun[solved], -found.multipliers[1][solved]
    figure, (frontier, shares) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
    frontier.plot(caps, returns, label="efficient frontier")
    ends, some = np.array([[-0.02], [0.02]]), np.array([3, 40, 90])
    tangents = frontier.plot(caps[some] + ends, returns[some] + slopes[some] * ends, "C3", lw=1)
    tangents[0].set_label("slopes, from the multipliers")
    frontier.plot(RISKS, RETURNS, "k.", label="single assets")
    frontier.set(ylabel="expected return")
    frontier.legend()
    shares.stackplot(caps, found.x[solved].T, labels=NAMES)
    shares.set(xlabel="risk (standard deviation)", ylabel="share of the portfolio", ylim=(0, 1))
    shares.legend(loc="lower right")
    figure.savefig("efficient_frontier.png")
    print("Saved efficient_frontier.png")


if __name__ == "__main__":
    main()
