"""Spread jobs over a Ray cluster. Every node must see the scenes at the same paths; the model is sent to them."""

import logging
import os
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import torch

from rsd2.errors import Rsd2Error
from rsd2.io.files import digest
from rsd2.io.rasters.sources import Image, Url
from rsd2.memory import keep_freed_memory
from rsd2.scene.detector import Detector
from rsd2.scene.jobs import Job, Outcome, Setup, run_job

_TILES_PER_TASK = 8  # what a dead worker costs
_loaded: dict[str, Detector] = {}  # a worker's detector, kept between its tasks


def run_on_ray(address: str, setup: Setup, jobs: Sequence[Job]) -> Iterator[Outcome]:
    """Return the outcomes in any order.

    Ray runs a task again if its worker dies. An `address` of "local" starts Ray here.
    """
    jobs = [_for_any_node(job) for job in jobs]
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        import ray
    except ImportError as error:
        raise Rsd2Error('--ray needs Ray. Run: pip install "ray>=2.40"') from error
    connects = not ray.is_initialized()
    try:
        if connects:
            ray.init(address, include_dashboard=False, log_to_driver=False, logging_level=logging.ERROR)
        resources = ray.cluster_resources()
        # Ray counts the cards that a driver shows, whether or not torch can use them.
        on_gpus = bool(jobs) and "GPU" in resources and ray.get(ray.remote(num_gpus=1)(_has_gpu).remote())
        # By default Ray ends a worker after each task on a GPU, and the detector with it.
        task = ray.remote(num_gpus=int(on_gpus), max_calls=0, max_retries=5)(_run_task)
        shared = digest(setup), ray.put(setup)
        waiting = (
            job._replace(tiles=job.tiles[start : start + _TILES_PER_TASK])
            for job in jobs
            for start in range(0, len(job.tiles), _TILES_PER_TASK)
        )
        running = [task.remote(*shared, job) for job in islice(waiting, max(64, 4 * int(resources.get("CPU", 0))))]
        while running:
            (done,), running = ray.wait(running)
            running += [task.remote(*shared, job) for job in islice(waiting, 1)]
            yield from ray.get(done)
    except (ConnectionError, ray.exceptions.RayError) as error:
        raise Rsd2Error(f"Ray at {address} failed: {error}") from error
    finally:
        if connects:
            ray.shutdown()


def _for_any_node(job: Job) -> Job:
    """Give the job paths that do not depend on the working folder."""

    def portable(image: Image) -> Image:
        if not isinstance(image, Path | Url):
            raise Rsd2Error(f"Ray reads files and URLs, but {image} is in this process's memory")
        return image.absolute() if isinstance(image, Path) else image

    neighbours = tuple(other._replace(image=portable(other.image)) for other in job.surroundings.neighbours)
    return job._replace(image=portable(job.image), surroundings=job.surroundings._replace(neighbours=neighbours))


def _has_gpu() -> bool:
    return torch.cuda.is_available()


def _run_task(key: str, setup: Setup, job: Job) -> list[Outcome]:
    if key not in _loaded:
        _loaded.clear()
        torch.set_num_threads(1)  # Ray gives each task one core
        keep_freed_memory()
        _loaded[key] = setup.load()
    return list(run_job(_loaded[key], job))
