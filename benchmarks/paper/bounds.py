"""The Fact (at least 1.5 times plain descent) and the Corollary's lower bound, with λmax = 1."""

import jax
import numpy as np

from benchmarks.harness import report
from optax_expgd import theory


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    taus = np.append(np.geomspace(1e-4, 0.1, 60, endpoint=False), np.arange(100, 1_000) / 1_000)
    figure, (fact, corollary) = report.panels(2)

    ratios = np.linspace(0.01, 0.5, 8)[:, None]
    gains = theory.convergence_rate(1, ratios, taus) / theory.descent_rate(1, ratios, taus)
    rows = [{"claim": "least gain over plain descent", "paper": 1.5, "ours": gains.min()}]
    for index in [0, 3, 7]:
        fact.loglog(taus, gains[index], label=f"λmin/λmax = {ratios[index, 0]:.2g}")
    fact.axhline(1.5, color="k", ls="--", lw=1, label="1.5")
    fact.set(xlabel="τλmax", ylabel="c over the rate of plain descent", title="The Fact")

    # `theory.rate_lower_bound` refuses the part of the paper's range where the bound fails.
    stated = 12 / np.log(13 / taus)
    for ratio in [1e-2, 1e-6]:
        rate = theory.convergence_rate(1, ratio, taus) / ratio
        claim = f"bound holds up to tau, at ratio {ratio:g}"
        rows.append({"claim": claim, "paper": 1, "ours": taus[rate >= stated].max()})
        corollary.semilogx(taus, rate, label=f"λmin/λmax = {ratio:g}")
    true_range = taus[taus <= 0.1098]
    bound = theory.rate_lower_bound(1, 0.01, true_range) / 0.01
    corollary.semilogx(true_range, bound, "k", lw=1, label="the bound, where it holds")
    corollary.semilogx(taus, stated, "k:", lw=1, label="the bound, as stated")
    corollary.set(xlabel="τλmax", ylabel="c · λmax/λmin", title="The Corollary")

    report.table(rows)
    fact.legend()
    corollary.legend()
    report.save_figure(figure, output / "bounds.png")


if __name__ == "__main__":
    main()
