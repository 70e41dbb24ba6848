"""Do one of the page's long jobs, in a process of its own: python -m rsd2.review.work SURVEY JOB SETTINGS."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Any

from rsd2.errors import Rsd2Error, printable
from rsd2.io.survey.file import COUNT
from rsd2.survey.survey import Survey

JOBS = "suggest", "train", "map", "sample", "export"
FAILURE = "error: "
_OPEN_PLOTS = 10
_SAMPLED_PLOTS = 20
_FIRST_PLOTS = 4  # until a label tells the objects' size


def exported_paths(survey: Path) -> tuple[Path, Path]:
    """Return where the page saves the finished map, and the count's report."""
    return survey.with_name(f"{survey.stem}_map.gpkg"), survey.with_name(f"{survey.stem}_count.html")


def work(survey: Survey, job: str, settings: dict[str, Any]) -> None:
    """Do a job. `settings` has the "minutes" and "opts" of training, and how many open plots were "skipped"."""
    if job == "map":
        survey.predict()
    elif job == "export":
        finished, report = exported_paths(survey.path)
        survey.export(finished)
        survey.count(output=report)
    elif job == "sample":
        survey.sample(_SAMPLED_PLOTS)
    else:
        if job == "train":
            survey.train(settings["minutes"], opts=settings["opts"])
        plots = survey.plots
        wanted = _OPEN_PLOTS if any(plot.done for plot in plots) else _FIRST_PLOTS
        waiting = sum(not plot.done and plot.purpose != COUNT for plot in plots) - settings["skipped"]
        # After training there are always some that the new model chose, and its detections in the others.
        survey.suggest(max(_FIRST_PLOTS, wanted - waiting))


if __name__ == "__main__":
    logging.basicConfig(format="%(levelname)s: %(message)s")
    if hasattr(os, "nice"):
        os.nice(5)  # the page goes first
    try:
        work(Survey(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3]))
    except Rsd2Error as error:
        sys.exit(FAILURE + printable(error))
