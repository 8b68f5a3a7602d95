"""Every example runs, but for one that downloads a model; and every benchmark in its quick mode."""

import csv
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def column(rows, name, method=None):
    """Its numbers, in the rows of one method. A missing column or method is an error."""
    numbers = np.array([float(row[name]) for row in rows if not method or row["method"] == method])
    assert numbers.size
    return numbers


def solves(*methods, name="solved"):
    return lambda rows: all(column(rows, name, method).min() == 1 for method in methods)


def is_as_frugal(ours, peer):
    return lambda rows: all(column(rows, ours) <= 2 * column(rows, peer))


def has_measured(name, method=None):
    """For a benchmark of time alone, which no test may judge."""
    return lambda rows: column(rows, name, method).min() > 0


def is_right_in_raw_units(rows):
    verdicts = [row["verdict"] for row in rows]
    return "wrong" not in verdicts and verdicts.count("right") >= 2


# What the table of each benchmark must show, even in its quick mode.
FLOORS = {
    "certified": solves("minimize", "least_squares"),
    "constraints": solves("minimize", "minimize, float32"),
    "curves": solves("least_squares"),
    "cutest": solves("minimize"),
    "digits": lambda rows: column(rows, "auto_expgd (no tau)").max() < 0.1,
    "fits": solves("minimize"),
    "flat_places": lambda rows: all(column(rows, "right") == 3),
    "intervals": lambda rows: column(rows, "largest gap").max() < 1e-3,
    "language_model": lambda rows: column(rows, "training").max() < 2,  # Over the tuned loss.
    "large": is_as_frugal("minimize", "SciPy L-BFGS-B"),
    "many_starts": solves("minimize"),
    "minibatch_noise": lambda rows: column(rows, "auto_expgd()").max() < 0.2,
    "multistart": solves("multistart", "multistart, float32", name="found"),
    "overhead": has_measured("value"),
    "paper_starts": solves("minimize"),
    "plain_calls": has_measured("first call, s", "least_squares"),
    "plain_models": lambda rows: all(column(rows, "right") == 3),
    "portfolios": solves("minimize"),
    "raw_fits": is_right_in_raw_units,
    "residuals": is_as_frugal("least_squares", "SciPy trf"),
    "rough_starts": lambda rows: all(column(rows, "float32") >= column(rows, "SciPy lm") - 5),
    "step_cost": has_measured("ms", "expgd"),
    "tau_sweep": is_as_frugal("expgd", "expgd, predicted"),
    "training": lambda rows: column(rows, "training", "total_steps, from 1e-07").max() < 2,
}


def scripts(folder):
    paths = sorted((ROOT / folder).rglob("*.py"))
    return [path for path in paths if "__main__" in path.read_text("utf-8")]


def module(script):
    return ".".join(script.relative_to(ROOT).with_suffix("").parts)


def case(script):
    marks = [] if script.stem == "rosenbrock" else pytest.mark.slow  # The README runs that one.
    return pytest.param(script, id=module(script), marks=marks)


@pytest.mark.parametrize(
    "script",
    [case(s) for s in scripts("examples") + scripts("benchmarks") if s.stem != "fine_tuning"],
)
def test_script(script, tmp_path, monkeypatch, capsys, no_warnings):
    source = script.read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name, *["--quick"] * ("quick=True" in source)])
    monkeypatch.setattr("jax.clear_caches", lambda: None)  # Later tests reuse what is compiled.
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.count("\n") > 2
    assert "nan" not in printed.split()
    output = tmp_path if script.parent.name == "examples" else tmp_path / "output"
    if ".png" in source:
        assert (output / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")
    if script.parent.name == "benchmarks":
        with (output / f"{script.stem}.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        assert rows
        assert FLOORS[script.stem](rows), rows
    if script.stem == "rosenbrock":
        assert "Algorithm 1 0.028" in " ".join(printed.split())
        assert "0.02774" in printed


def test_the_index_lists_every_example():
    listed = re.findall(r"\]\((\w+\.py)\)", (ROOT / "examples/README.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in (ROOT / "examples").glob("*.py"))
