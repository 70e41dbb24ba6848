"""Train one round: go on from the survey's model, and keep the new one unless it is worse."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsd2.arguments import DEFAULT_RECIPE
from rsd2.engine.folder_scoring import LabelledSplit, UnrelatedClassesError, score_model
from rsd2.engine.log import logging_to_screen
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.labels.options import ReadOptions
from rsd2.io.outputs import locked
from rsd2.io.survey.file import SurveyFile
from rsd2.io.survey.notes import write_notes
from rsd2.recipe.folder_training import Job, train_on_folder
from rsd2.results import Run
from rsd2.runtime.model import ModelFile
from rsd2.survey.labelling import settle
from rsd2.survey.models import model_of, store_model

logger = logging.getLogger(__name__)

_USUAL_MINUTES = 2.0
# At the full rate a short round forgets about as much as it learns, so the first rounds each lower the last one's.
_CALMING = 0.7
_CALMED_MODELS = 3
_SCORE = "voc_mAP"


def train_round(file: SurveyFile, job: Job) -> Run:
    """Train on the done plots, as `job` says, and score the old model and the new one on those for validation."""
    started = time.monotonic()
    if job.super_resolve:
        raise Rsd2Error("a survey's model must suit its own imagery, so it cannot be trained with --super-resolve")
    with locked(file.path, "training"), job.claimed():
        with file.writing() as layers:
            settle(layers)
            geometry = layers.note("geometry")
            models = sum(summary["adopted"] for summary in layers.note("rounds", []))
            done = sum(plot.done for plot in layers.plots())
        held_out = LabelledSplit.read(file.path, ReadOptions(), "all", {})
        splits = held_out.dataset.splits
        if not any(image.objects for image in splits["train"]):
            remedy = "Make a plot where you see some of them, or label more plots"
            raise FileError(file.path, f"its plots for training hold no objects yet. {remedy}")
        held_out = held_out._replace(name="val", images=splits["val"])
        labels = [label for image in splits["train"] for label in image.labels]
        if not geometry and 2 * sum(label.is_rotated for label in labels) > len(labels):
            geometry = "oriented"
        if geometry:
            job = replace(job, opts=["MODEL.GEOMETRY", geometry, *job.opts])
        if (old := model_of(file)) and job.config == DEFAULT_RECIPE:
            job = replace(job, config=old, tuning=True, rate_factor=_CALMING if 0 < models <= _CALMED_MODELS else 1)
        if not (job.deadline or "SOLVER.MAX_ITER" in job.given):
            job = replace(job, deadline=started + 60 * _USUAL_MINUTES)
        old_scores = _scores(held_out, old) if old else {}
        run = Run.of(job.output, train_on_folder(job))
        scores = _scores(held_out, run.model)
        run = replace(
            run, scores=scores, old_scores=old_scores, adopted=scores.get(_SCORE, 0) >= old_scores.get(_SCORE, 0)
        )
        summary = {"old": old_scores.get(_SCORE), "new": scores.get(_SCORE), "adopted": run.adopted, "plots": done}
        summary |= {
            "trained_on": sum(len(image.objects) for image in splits["train"]),
            "scored_on": scores.get("objects", 0),
        }
        with file.writing() as layers:
            write_notes(layers.database, rounds=[*layers.note("rounds", []), summary])
            if run.adopted:
                store_model(layers.database, run.model)
    with logging_to_screen():
        logger.info("%s", _verdict(summary))
    return run


def _scores(held_out: LabelledSplit, model: Path) -> dict[str, Any]:
    """Return nothing where there is nothing to score: no objects, or a model of other classes."""
    if not any(image.objects for image in held_out.images):
        return {}
    try:
        return score_model(held_out, ModelFile(model), (), None, occlusion=False)
    except UnrelatedClassesError:
        return {}


def _verdict(summary: dict[str, Any]) -> str:
    if summary["new"] is None:
        return "No plot for validation has objects yet, so the new model is the survey's with no score"
    old = "" if summary["old"] is None else f", and the old one {summary['old']:.1f}"
    outcome = "The new model is now the survey's" if summary["adopted"] else "The survey keeps the old model"
    plots = f"On the {summary['scored_on']} objects of the plots for validation"
    return f"{plots}, the new model has a VOC mAP of {summary['new']:.1f}{old}. {outcome}"
