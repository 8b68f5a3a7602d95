"""Reading jaxprs, whose classes differ between releases."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core


def unclosed(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of `jaxpr`, and of those inside it."""
    for eqn in unclosed(jaxpr).eqns:
        yield eqn
        for param in eqn.params.values():
            for item in param if isinstance(param, tuple | list) else [param]:
                if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                    yield from equations(item)
