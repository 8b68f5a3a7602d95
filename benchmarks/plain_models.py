"""Needless failures and wrong successes of `minimize`, on well-posed models in float32."""

from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.harness.plain_grading import verdicts
from benchmarks.problems.plain_problems import MODELS


def main() -> None:
    options = report.options(__doc__, quick=True)
    rows = []
    for name in tqdm(["logistic"] if options.quick else MODELS):
        for size in [20] if options.quick else [20, 60, 80, 100, 200]:
            found = verdicts(name, size, 3 if options.quick else 50)
            counts = {kind: found.count(kind) for kind in ("right", "needless", "wrong")}
            rows.append({"model": name, "variables": size, **counts})
    report.table(rows)
    report.save_csv(rows, options.output / "plain_models.csv")


if __name__ == "__main__":
    main()
