"""Final loss of minibatch training, over that of Adam with a tuned warm-up and cosine decay."""

import itertools
import statistics
from typing import Any

import numpy as np
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.harness.trainers import (
    METHODS,
    PEAKS,
    clipped_inside,
    clipped_scheduled,
    compare,
    trainer,
)
from benchmarks.problems import training_tasks

# Batch size and steps.
RUNS = [(32, 100), (32, 300), (32, 1_000), (32, 3_000), (32, 30_000), (256, 1_000)]


def with_corrupt_labels(seeds: int, steps: int) -> list[Any]:
    """Losses on the clean validation rows, over that of clipped Adam at its best peak."""
    rows = []
    for wrong in [0, 4]:
        task = training_tasks.corrupt(wrong)
        run = trainer(task, 32, clipped_scheduled, seeds)
        tuned = min((run(peak, steps)[:, 1] for peak in PEAKS[2:6]), key=np.median)
        ends = {"clipped Adam, tuned schedule": tuned}
        for name, with_budget in [("total_steps", True), ("no total_steps", False)]:
            ends[name] = trainer(task, 32, clipped_inside(with_budget), seeds)(1e-7, steps)[:, 1]
        for name, losses in ends.items():
            ratios = losses / np.median(tuned)
            figures = {"median": np.median(ratios), "worst": ratios.max()}
            rows.append(
                {
                    "wrong labels": wrong,
                    "method": name,
                    **figures,
                    "seeds above 2": int(np.sum(ratios > 2)),
                }
            )
    return rows


def _summary(rows: list[Any]) -> dict[str, Any]:
    def mean(kind: str, half: str | None = None) -> float | None:
        ratios = [row[kind] for row in rows if half in (None, row["half"])]
        return statistics.geometric_mean(ratios) if ratios else None

    return {
        **{key: rows[0][key] for key in ["batch", "steps", "method"]},
        "training": mean("training"),
        "held out": mean("training", "held out"),
        "worst task": max(row["training"] for row in rows),
        "worst run": max(row["worst"] for row in rows),
        "validation": mean("validation"),
    }


def main() -> None:
    options = report.options(__doc__, quick=True)
    halves = {"tuning": training_tasks.TUNING, "held out": training_tasks.HELD_OUT}
    runs, seeds, names = RUNS, 5, list(METHODS)
    if options.quick:
        halves, runs, seeds = {"tuning": [training_tasks.logistic]}, RUNS[:1], 1
    cases = [(half, task) for half, tasks in halves.items() for task in tasks]
    rows = [
        {"half": half, **row}
        for run, (half, task) in tqdm(list(itertools.product(runs, cases)))
        for row in compare(task, *run, seeds, names)
    ]
    report.save_csv(rows, options.output / "training.csv")
    groups = itertools.product(runs, names)
    print("Geometric means over the tasks of the median over the seeds:")
    report.table(
        [
            _summary([row for row in rows if ((row["batch"], row["steps"]), row["method"]) == key])
            for key in groups
        ]
    )
    print("With corrupt labels:")
    report.table(with_corrupt_labels(*((1, 100) if options.quick else (400, 1_500))))


if __name__ == "__main__":
    main()
