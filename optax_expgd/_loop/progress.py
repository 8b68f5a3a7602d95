"""A progress bar for compiled loops."""

import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Count, Number

if TYPE_CHECKING:
    from tqdm.auto import tqdm


def check_progress(progress: object) -> bool:
    """Checks the `progress` option before any work is done."""
    if checks.flag("progress", progress) and importlib.util.find_spec("tqdm") is None:
        raise ImportError("`progress=True` needs tqdm: install it, or the `progress` extra.")
    return bool(progress)


@jax.custom_batching.custom_vmap
def _slowest_lane(*args: jax.Array) -> tuple[jax.Array, ...]:
    return args


@_slowest_lane.def_vmap
def _slowest_lane_vmap(size: int, batched: object, *args: jax.Array) -> tuple[object, object]:
    largest = (jnp.nanmax(arg) if arg.size else jnp.zeros((), arg.dtype) for arg in args)
    return _slowest_lane(*largest), (False,) * len(args)


class Bar:
    """One bar for a loop, however many lanes `vmap` gives it. Disabled, it traces nothing."""

    def __init__(
        self, enabled: bool, label: str, unit: str = "step", figure: str = "grad_norm={:.2e}"
    ) -> None:
        """`figure` is the format of the one number that it shows beside the count."""
        self._enabled = enabled
        self._label, self._unit, self._figure = label, unit, figure
        self._tqdm: tqdm | None = None

    def update(self, step: jax.Array, total: Count, figure: jax.Array) -> None:
        """Reports every step at first, then one in about fifty, since callbacks are slow."""

        def sometimes(step: jax.Array, *rest: jax.Array) -> None:
            due = step % jnp.maximum(1, step // 50) == 0
            jax.lax.cond(due, lambda: jax.debug.callback(self.draw, step, *rest), lambda: None)

        self._report(sometimes, step, total, figure)

    def show(self, step: jax.Array, total: Count, figure: jax.Array) -> None:
        """Reports a step that is slow enough to be worth a callback."""
        self._report(lambda *args: jax.debug.callback(self.draw, *args), step, total, figure)

    def finish(self, step: Count, total: Count, figure: jax.Array) -> None:
        """Reports the last step."""
        self._report(lambda *args: jax.debug.callback(self._draw_last, *args), step, total, figure)

    def _report(self, report: Callable[..., None], *args: Number) -> None:
        if self._enabled:
            report(*_slowest_lane(*jax.lax.stop_gradient(tuple(map(jnp.asarray, args)))))

    def draw(self, step: Count, total: Count, figure: Number) -> None:
        """Shows a step, outside a trace."""
        if self._tqdm is None:
            from tqdm.auto import tqdm

            self._tqdm = tqdm(total=int(total), desc=self._label, unit=self._unit)
        self._tqdm.set_postfix_str(self._figure.format(float(figure)), refresh=False)
        self._tqdm.update(int(step) - self._tqdm.n)

    def close(self) -> None:
        """Ends the bar. A compiled loop may run again, and then gets another."""
        if self._tqdm is not None:
            self._tqdm.close()
        self._tqdm = None

    def _draw_last(self, *args: jax.Array) -> None:
        self.draw(*args)
        self.close()
