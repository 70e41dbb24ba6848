"""Timing that the benchmarks share."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

# Linux's own count of the peak. getrusage would start from this process's, which a child inherits.
_COMMAND = """
import time, rsd2
from rsd2.cli import main
rsd2.predict  # imports torch, before the clock starts
started = time.perf_counter()
assert main() == 0
print(time.perf_counter() - started, next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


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


def seconds_and_gigabytes(*words: object) -> tuple[float, float]:
    """The time, without imports, and the peak memory of an `rsd2` command in a process of its own."""
    output = subprocess.check_output([sys.executable, "-c", _COMMAND, *map(str, words)])
    seconds, kilobytes = map(float, output.split()[-2:])
    return seconds, kilobytes * 1024 / 1e9
