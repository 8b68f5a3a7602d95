"""The product of 1 - q·e^(rk), and the Main Lemma's approximation of it (Figures 1 and 4)."""

import jax
import numpy as np

from benchmarks.harness import report
from optax_expgd import theory

Q, R = 0.1, 0.02


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    n = np.arange(251)
    exact = np.cumsum(np.log(np.abs(1 - Q * np.exp(R * n))))
    lemma = np.asarray(theory.log_product(Q, R, n))
    report.table(
        [
            {"source": "paper", "lowest log": "about -120", "at n": "about 150"},
            {"source": "product", "lowest log": f"{exact.min():.2f}", "at n": int(exact.argmin())},
            {"source": "Lemma", "lowest log": f"{lemma.min():.2f}", "at n": int(lemma.argmin())},
        ]
    )

    figure, axis = report.panels()
    axis.plot(n, exact, "k.", markersize=3, label="the product")
    axis.plot(n, lemma, "C3", lw=1, label="the Main Lemma")
    axis.set(xlabel="n", ylabel="log |product|", title=f"q = {Q}, r = {R}")
    axis.legend()
    report.save_figure(figure, output / "product.png")


if __name__ == "__main__":
    main()
