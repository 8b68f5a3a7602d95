"""Wrong successes and needless failures, where a function is flat to rounding."""

import collections

import jax
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.harness.flat_grading import FAMILIES, NO_MINIMUM, verdicts
from benchmarks.problems import flat_trials

_WAYS = {
    "float32, jit": (False, False, 100),
    "float64, jit": (True, False, 100),
    "float32, plain": (False, True, 10),
}
_QUICK = ["separated classes", "a dummy for every group"]


def main() -> None:
    options = report.options(__doc__, quick=True)
    rows, totals = [], collections.defaultdict(collections.Counter)
    for way in ["float32, plain"] if options.quick else _WAYS:
        wide, plain, seeds = _WAYS[way]
        jax.config.update("jax_enable_x64", wide)
        for name in tqdm(_QUICK if options.quick else FAMILIES, way):
            found = verdicts(name, 3 if options.quick else seeds, plain)
            counts = {kind: found.count(kind) for kind in ("right", "wrong", "needless")}
            rows.append({"way": way, "family": name, **counts})
            tuned = name not in flat_trials.NO_MINIMUM | flat_trials.SINGULAR
            totals[way, "none" if name in NO_MINIMUM else "singular", tuned].update(counts)
    report.table([row for row in rows if row["wrong"] or row["needless"]] or rows)
    names = "way", "minimum", "tuned on"
    report.table([dict(zip(names, key, strict=True)) | counts for key, counts in totals.items()])
    report.save_csv(rows, options.output / "flat_places.csv")


if __name__ == "__main__":
    main()
