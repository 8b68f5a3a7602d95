"""The code in the manual runs, and importing the package has no side effects."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests import manual

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/README.md"]


def case(page):
    marks = [] if page.name in ["README.md", "api.md", "theory.md"] else pytest.mark.slow
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(case, filter(manual.blocks, PAGES))))
def test_code_prints_what_its_comments_say(page, no_warnings):
    printed, promised = manual.run(page)
    assert promised
    assert printed == promised


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)$", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_import_changes_and_computes_nothing():
    code = """
import sys, chex, jax, optax
before = dict(jax.config.values)
import optax_expgd
assert dict(jax.config.values) == before
assert not {"matplotlib", "optimistix", "sklearn", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Refused once any computation has run.
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
