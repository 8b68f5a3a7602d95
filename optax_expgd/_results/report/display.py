"""A report is a list of paragraphs and tables. This renders it, and makes a class print as one."""

import html
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Tree

_Class = TypeVar("_Class", bound=type)


class Table(NamedTuple):
    """Each row has a name, some numbers and a note."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""


Report = list[str | Table]


def text(report: Report) -> str:
    return "\n\n".join(part if isinstance(part, str) else _columns(part) for part in report if part)


def _columns(table: Table) -> str:
    rows = [table.header, *table.rows]
    first, *widths, _ = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, numbers, widths), note]).rstrip()
        for name, *numbers, note in rows
    ]
    return "\n".join([table.title, *lines] if table.title else lines)


def _markup(words: str) -> str:
    return re.sub("`([^`]+)`", r"<code>\1</code>", html.escape(words)).replace("\n", "<br/>")


def _html_row(tag: str, cells: Sequence[str]) -> str:
    name, *numbers, note = cells
    aligned = [("left", html.escape(name)), *(("right", html.escape(n)) for n in numbers)]
    aligned.append(("left", _markup(note)))
    inner = (f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in aligned)
    return f"<tr>{''.join(inner)}</tr>"


def _html_part(part: str | Table) -> str:
    if isinstance(part, str):
        return f"<p>{_markup(part)}</p>" if part else ""
    head, body = _html_row("th", part.header), "".join(_html_row("td", row) for row in part.rows)
    return f"{_html_part(part.title)}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _html(report: Report) -> str:
    return f"<div>{''.join(map(_html_part, report))}</div>"


def _try(render: Callable[[Report], str], outcome: Tree, codes: str) -> str | None:
    """None unless the fields hold what a solver puts there."""
    found = getattr(outcome, codes)
    has_codes = isinstance(found, jax.Array | np.ndarray | np.generic) and found.dtype.kind == "i"
    if not has_codes or checks.is_traced(outcome):
        return None
    try:
        return render(outcome._report())
    except Exception:
        # `jax.tree.map` can put anything into a pytree, and printing it must never fail.
        return None


def printable(codes: str) -> Callable[[_Class], _Class]:
    """Makes a named tuple print as its `_report()`. `codes` names a field that holds integers.

    One that is traced, or that holds shapes, axes or derivatives, still prints as a tuple.
    """

    def decorate(cls: Tree) -> Tree:
        as_tuple = cls.__repr__
        cls.__repr__ = lambda self: _try(text, self, codes) or as_tuple(self)
        cls._repr_html_ = lambda self: _try(_html, self, codes)
        return cls

    return decorate
