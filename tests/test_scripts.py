"""Every example runs, and every benchmark in its quick mode, but for one that downloads a model."""

import csv
import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = [path for path in sorted(EXAMPLES.rglob("*.py")) if "__main__" in path.read_text("utf-8")]
SCRIPTS.remove(EXAMPLES / "fine_tuning.py")


def case(script):
    marks = [] if script.stem == "rosenbrock" else pytest.mark.slow  # The README runs that one.
    return pytest.param(script, id=script.stem, marks=marks)


@pytest.mark.parametrize("script", list(map(case, SCRIPTS)))
def test_script(script, tmp_path, monkeypatch, capsys, no_warnings):
    source = script.read_text("utf-8")
    quick = ["--quick"] * ("quick=True" in source)
    monkeypatch.setattr(sys, "argv", [script.name, "--output", str(tmp_path), *quick])
    monkeypatch.setattr("jax.clear_caches", lambda: None)  # Later tests reuse what is compiled.
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed.count("\n") > 2
    assert "nan" not in printed.split()
    if "save_figure" in source:
        assert (tmp_path / f"{script.stem}.png").read_bytes().startswith(b"\x89PNG")
    if script.parent.name == "benchmarks":
        with (tmp_path / f"{script.stem}.csv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file))
        assert rows
        ours = [row for row in rows if row.get("method") in ["minimize", "least_squares"]]
        assert all(float(row.get("solved", 1)) == 1 for row in ours)
    if script.stem == "rosenbrock":
        assert "Algorithm 1 0.028" in " ".join(printed.split())
        assert "0.02774" in printed
