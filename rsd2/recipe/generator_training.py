"""`rsd2 train --super-resolve`: a detector, a generator on pixel losses, and then the two together."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsd2.engine.run_folder import RunFolder
from rsd2.recipe.folder_training import Job, train_on_folder

_PARTS = "detector", "generator"  # the folders of the runs that come before the last


def train_with_generator(job: Job) -> dict[str, Any]:
    """Do as `train_on_folder`, after the runs that give what the user has not. They share the time evenly."""
    given = job.given
    detector, generator, _ = folders = [*(job.output / part for part in _PARTS), job.output]
    has_generator = given.get("MODEL.SR.WEIGHTS") or given.get("MODEL.SR.NETWORK") in ("bicubic", "none")
    needs_generator = job.super_resolve != "pixels" and not has_generator

    def train(folder: Path, start: Path, more: Sequence[Any], use: str | None, runs_left: int) -> dict[str, Any]:
        until = job.deadline and time.monotonic() + (job.deadline - time.monotonic()) / runs_left
        words = [*job.opts, "OUTPUT_DIR", folder, *more, *(["MODEL.WEIGHTS", start] if use else [])]
        part = replace(job, output=folder, config=start, opts=words, tuning=False, deadline=until, super_resolve=use)
        # Or a run that was stopped while it replaced another would seem to resume, and give the other's model.
        later = [] if job.resume else folders[folders.index(folder) + 1 :]
        return train_on_folder(replace(part, supersedes=later))

    if job.has_begun:
        return train(job.output, job.config, [], None, 1)  # by the config that it saved
    for folder in () if job.resume else folders:  # now, and not after the first two runs
        RunFolder(folder, job.overwrite).check()
    start = job.config
    if not job.tuning:
        train(detector, start, ["INPUT.LOW_RES.FACTOR", 1], None, 2 + needs_generator)
        start = detector / "model_final.pth"
    if not needs_generator:
        return train(job.output, start, [], job.super_resolve, 1)
    train(generator, start, [], "pixels", 2)
    return train(job.output, start, ["MODEL.SR.WEIGHTS", generator / "model_final.pth"], job.super_resolve, 1)
