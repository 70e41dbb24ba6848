"""`rsd2 train --super-resolve`: a detector, a generator on pixel losses, and then the two together."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rsd2.engine.folder_training import earlier_models, train_on_folder
from rsd2.errors import FileError
from rsd2.io.labels.reading import ReadOptions

_PARTS = "detector", "generator"  # the folders of the runs that come before the last
_COPYING_SECONDS = 30  # the files of a copied folder have about the same time, in any order


def train_with_generator(
    data: Path,
    options: ReadOptions,
    output: Path,
    config: Path,
    opts: Sequence[Any],
    *,
    tuning: bool,
    deadline: float | None,
    resume: bool,
    overwrite: bool,
    super_resolve: str,
) -> dict[str, Any]:
    """As `train_on_folder`, after the runs that give what the user has not. They share the time evenly."""
    given = dict(zip(opts[::2], opts[1::2], strict=True))
    has_generator = given.get("MODEL.SR.WEIGHTS") or given.get("MODEL.SR.NETWORK") in ("bicubic", "none")
    needs_generator = super_resolve != "pixels" and not has_generator

    def train(folder: Path, start: Path, more: Sequence[Any], use: str | None, runs_left: int) -> dict[str, Any]:
        until = deadline and time.monotonic() + (deadline - time.monotonic()) / runs_left
        again = {"resume": resume, "overwrite": overwrite}
        words = [*opts, "OUTPUT_DIR", folder, *more, *(["MODEL.WEIGHTS", start] if use else [])]
        return train_on_folder(
            data, options, folder, start, words, tuning=False, deadline=until, super_resolve=use, **again
        )

    if resume and (output / "config.yaml").exists():
        _refuse_older_than_parts(output)
        return train(output, config, [], None, 1)  # by the config that it saved
    earlier_models(output, overwrite)  # now, and not after the first two runs
    detector, generator = (output / part for part in _PARTS)
    if not tuning:
        train(detector, config, ["INPUT.LOW_RES.FACTOR", 1], None, 2 + needs_generator)
        config = detector / "model_final.pth"
    if not needs_generator:
        return train(output, config, [], super_resolve, 1)
    train(generator, config, [], "pixels", 2)
    return train(output, config, ["MODEL.SR.WEIGHTS", generator / "model_final.pth"], super_resolve, 1)


def _refuse_older_than_parts(output: Path) -> None:
    """Or a run that was stopped while it replaced another would seem to resume, and give the other's model."""
    begun = (output / "config.yaml").stat().st_mtime
    models = [path for part in _PARTS for path in (output / part).glob("model_*.pth")]
    if any(path.stat().st_mtime > begun + _COPYING_SECONDS for path in models):
        raise FileError(output, "holds a run that is older than its parts. Move its own files away, or add --overwrite")
