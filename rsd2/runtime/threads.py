"""Run work in other threads, ahead of whoever takes its results."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import TypeVar

import torch

Item = TypeVar("Item")


Value = TypeVar("Value")


def work_ahead(
    work: Callable[[Item], Value], items: Iterable[Item], depth: int, threads: int = 1
) -> Generator[Value, None, None]:
    """Do `work` on each item, in order, from other threads that stay up to `depth` items ahead."""
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[Value]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > depth:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(work: Callable[[Item], Value], items: Iterable[Item], workers: int) -> Generator[Value, None, None]:
    """Do `work` on each item, in order. Each worker has its share of the caller's threads, which is quicker than all of
    them on one small network."""
    threads = torch.get_num_threads()

    def work_on_share(item: Item) -> Value:
        torch.set_num_threads(math.ceil(threads / workers))  # for this thread, and as the default of new ones
        return work(item)

    try:
        with closing(work_ahead(work_on_share, items, workers + 1, workers)) as results:
            yield from results
    finally:
        torch.set_num_threads(threads)
