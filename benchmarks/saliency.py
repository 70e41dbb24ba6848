"""Time per NWPU image to read it, compute its saliency target and cache it."""

import os
import statistics
import tempfile
import time

from rsd2.data.catalog import load_registered, register_benchmarks
from rsd2.data.targets.masks import Masks


def main() -> None:
    """Print the mean and the longest time, with an empty cache."""
    register_benchmarks()
    records = load_registered("nwpu_vhr10_val")[0]
    masks = Masks("saliency")
    times = []
    with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
        for record in records:
            started = time.perf_counter()
            masks.read(record)
            times.append(time.perf_counter() - started)
    del times[0]  # it imports the libraries
    print(f"{len(times)} images: {statistics.mean(times):.2f} s on average, and {max(times):.2f} s at most")


if __name__ == "__main__":
    main()
