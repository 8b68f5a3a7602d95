"""Runs the code on a page of the manual. As a script, it needs nothing but the package itself."""

import contextlib
import io
import re
import sys
from pathlib import Path


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def run(page):
    """The lines that the page prints, and those that its comments promise."""
    code = "\n".join(blocks(page))
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(code, page.name, "exec"), {"__name__": page.stem})
    return output.getvalue().splitlines(), re.findall(r"^print\(.*  # (.*)$", code, re.MULTILINE)


if __name__ == "__main__":
    printed, promised = run(Path(sys.argv[1]))
    print(*printed, sep="\n")
    assert promised
    assert printed == promised, promised
