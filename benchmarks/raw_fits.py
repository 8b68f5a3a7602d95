"""Right, refused and wrong verdicts on 1,000 fits and 500 likelihoods in raw units.

`harness/raw_grading.py` defines those words.
"""

import jax
import numpy as np
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.harness.raw_grading import LIKELIHOODS, cases, peer_is_right, solve, verdict
from benchmarks.problems.raw_problems import FAMILIES


def main() -> None:
    options = report.options(__doc__, quick=True)
    rows = []
    for way in ["float32"] if options.quick else ["float32", "float64", "plain, no x64"]:
        wide, plain = way == "float64", way.startswith("plain")
        jax.config.update("jax_enable_x64", wide)
        for family in tqdm(["peak"] if options.quick else [*FAMILIES, *LIKELIHOODS]):
            drawn = cases(family, 5 if options.quick else 125, seed=1)
            solver = "minimize" if family in LIKELIHOODS else "least_squares"
            row = {"solver": f"{solver}, {way}", "family": family}
            for case, fit in zip(drawn, solve(family, drawn, plain), strict=True):
                found = verdict(family, case, fit)
                with np.errstate(all="ignore"):
                    needless = found == "refused" and peer_is_right(family, case)
                rows.append(row | {"verdict": "needless" if needless else found, "steps": fit.nit})
    summary = []
    for solver in sorted({row["solver"] for row in rows}):
        runs = [row for row in rows if row["solver"] == solver]
        kinds = "right", "refused", "needless", "spoiled data", "wrong"
        counts = {kind: sum(row["verdict"] == kind for row in runs) for kind in kinds}
        steps = [int(row["steps"]) for row in runs]
        summary.append(
            {"solver": solver, **counts, "median steps": np.median(steps), "most": max(steps)}
        )
    report.table(summary)
    report.save_csv(rows, options.output / "raw_fits.csv")


if __name__ == "__main__":
    main()
