"""Every example runs, but for one that downloads a model; and every benchmark in its quick mode."""

import csv
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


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
        ours = [row for row in rows if row.get("method") in ["minimize", "least_squares"]]
        assert all(float(row.get("solved", 1)) == 1 for row in ours)
    if script.stem == "rosenbrock":
        assert "Algorithm 1 0.028" in " ".join(printed.split())
        assert "0.02774" in printed


def test_the_index_lists_every_example():
    listed = re.findall(r"\]\((\w+\.py)\)", (ROOT / "examples/README.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in (ROOT / "examples").glob("*.py"))
