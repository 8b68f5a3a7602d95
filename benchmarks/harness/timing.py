"""Compiling and timing, the same way for every method."""

import math
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
from tqdm import tqdm

_SAMPLE_SECONDS = 0.05  # Fast calls are repeated until a sample lasts this long.
_METHOD_SECONDS = 10.0  # A method sits out later rounds once it has used this much.


def describe_machine() -> None:
    device = jax.devices()[0].device_kind
    print(f"jax {jax.__version__} on {device}, {platform.machine()}, {os.cpu_count()} cores\n")


def compile_timed(fun: Callable[..., Any], *args: Any, **jit_options: Any) -> tuple[Any, float]:
    """The compiled function, and the seconds spent tracing and compiling it."""
    start = time.perf_counter()
    compiled = jax.jit(fun, **jit_options).lower(*args).compile()
    return compiled, time.perf_counter() - start


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        jax.block_until_ready(call())
    return (time.perf_counter() - start) / repeats


def interleaved(calls: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds a call. The methods take turns, so drift in the machine hits all alike."""
    warm_up = {name: seconds(call) for name, call in calls.items()}
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in tqdm(range(rounds), desc="timing", leave=False):
        for name, call in calls.items():
            if warm_up[name] + sum(samples[name]) < _METHOD_SECONDS:
                once = min(samples[name], default=warm_up[name])
                samples[name].append(seconds(call, math.ceil(_SAMPLE_SECONDS / once)))
    return {name: statistics.median(samples[name] or [warm_up[name]]) for name in calls}
