"""Timing that the benchmarks share."""

import statistics
import time
from collections.abc import Callable, Mapping


def median_seconds(jobs: Mapping[str, Callable[[], object]], rounds: int, repeats: int = 1) -> dict[str, float]:
    """The jobs take turns, so that a change in the machine's speed touches all alike. The first round warms up."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            for _ in range(repeats):
                started = time.perf_counter()
                job()
                times[name].append(time.perf_counter() - started)
    return {name: statistics.median(values[repeats:]) for name, values in times.items()}
