"""Train one round: go on from the last model, and make the new one the survey's unless it is worse."""

import logging
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from rsd2.arguments import DEFAULT_RECIPE
from rsd2.config.loading import open_config
from rsd2.engine.folder_scoring import LabelledSplit, UnrelatedClassesError, score_model
from rsd2.engine.log import logging_to_screen
from rsd2.errors import FileError, Rsd2Error
from rsd2.io.labels.options import ReadOptions
from rsd2.io.outputs import locked
from rsd2.io.survey.file import SurveyFile
from rsd2.io.survey.notes import write_notes
from rsd2.modeling.contract import contract_of
from rsd2.recipe.folder_training import Job, train_on_folder
from rsd2.results import Run
from rsd2.runtime.model import ModelFile
from rsd2.structures.labels import LabelledImage
from rsd2.survey.labelling import settle
from rsd2.survey.models import model_of, store_model

logger = logging.getLogger(__name__)

_USUAL_MINUTES = 2.0
_SCORE = "voc_mAP"
_TIE = (
    2.0  # points. So few plots cannot tell such models apart, and the one that has learnt more plots is mostly better
)
_NEARLY = 0.8  # of the old score. The next round goes on from a model that reaches it, so that no training is lost
# At the full rate a short round forgets about as much as it learns, so the first rounds each lower the last one's.
_CALMING = 0.7
_CALMED_ROUNDS = 3
_ENOUGH_POINTS = 50  # to tell their objects' size for good


def train_round(file: SurveyFile, job: Job) -> Run:
    """Train on the done plots, as `job` says, and score the old model and the new one on those for validation."""
    if job.super_resolve:
        raise Rsd2Error("a survey's model must suit its own imagery, so it cannot be trained with --super-resolve")
    with locked(file.path, "training"), job.claimed():
        if not (job.deadline or "SOLVER.MAX_ITER" in job.given):
            job = replace(job, deadline=time.monotonic() + 60 * _USUAL_MINUTES)
        with file.writing() as layers:
            settle(layers)
            geometry = layers.note("geometry")
            rounds = layers.note("rounds", [])
            done = sum(plot.done for plot in layers.plots())
        whole = LabelledSplit.read(file.path, ReadOptions(), "all", {})
        train, val = whole.dataset.splits["train"], whole._replace(name="val", images=whole.dataset.splits["val"])
        if not (objects := sum(len(image.objects) for image in train)):
            remedy = "Make a plot where you see some of them, or label more plots"
            raise FileError(file.path, f"its plots for training hold no objects yet. {remedy}")
        old_scores = _scores(val, model_of(file))
        job = _going_on(job, model_of(file, for_training=True), rounds, geometry or _geometry_of(train))
        run = Run.of(job.output, train_on_folder(job))
        scores = _scores(val, run.model)

        old, new = old_scores.get(_SCORE, 0), scores.get(_SCORE, 0)
        has_learnt_more = done > max((summary["plots"] for summary in rounds if summary["adopted"]), default=done)
        adopted = new >= old - _TIE * has_learnt_more
        summary = {"old": old_scores.get(_SCORE), "new": scores.get(_SCORE), "adopted": adopted, "plots": done}
        summary |= {"trained_on": objects, "scored_on": scores.get("objects", 0)}
        with file.writing() as layers:
            write_notes(layers.database, rounds=[*rounds, summary])
            if adopted or new >= _NEARLY * old:
                store_model(layers.database, run.model, only_for_training=not adopted)
    with logging_to_screen():
        logger.info("%s", _verdict(summary))
    return replace(run, scores=scores, old_scores=old_scores, adopted=adopted)


def _geometry_of(images: list[LabelledImage]) -> str | None:
    """Return what most labels are, unless they are upright. Training tells points from boxes by itself."""
    labels = [label for image in images for label in image.labels]
    if 2 * sum(label.has_outline and not label.corners for label in labels) > len(labels):
        return "outline"
    return "oriented" if 2 * sum(label.is_rotated for label in labels) > len(labels) else None


def _going_on(job: Job, last: Path | None, rounds: list[dict[str, Any]], geometry: str | None) -> Job:
    """Start from the `last` model, unless the user chose another start. The user's overrides win."""
    if last and job.config == DEFAULT_RECIPE:
        job = replace(job, config=last, tuning=True, rate_factor=_CALMING if 0 < len(rounds) <= _CALMED_ROUNDS else 1)
    cfg, _ = open_config(job.config)
    opts: list[Any] = ["MODEL.GEOMETRY", geometry] if geometry else []
    # Plots are so small that blanking the ground around them would leave many crops mostly grey.
    opts += ["INPUT.SAMPLER.CONTEXT", contract_of(cfg).handles_unlabelled_pixels]
    if job.config == last and rounds and rounds[-1]["trained_on"] >= _ENOUGH_POINTS:
        opts += ["INPUT.POINT_SIDE", cfg.INPUT.POINT_SIDE]  # another would change the scale, and undo much
    return replace(job, opts=[*opts, *job.opts])


def _scores(held_out: LabelledSplit, model: Path | None) -> dict[str, Any]:
    """Return nothing where there is nothing to score: no objects, no model, or one of other classes."""
    if not (model and any(image.objects for image in held_out.images)):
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
    if summary["adopted"] and summary["new"] < (summary["old"] or 0):
        outcome = "That is a tie, which goes to the model that has learnt more plots: the new one"
    plots = f"On the {summary['scored_on']} objects of the plots for validation"
    return f"{plots}, the new model has a VOC mAP of {summary['new']:.1f}{old}. {outcome}"
