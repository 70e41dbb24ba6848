"""Training on a survey: what it learns from, what it is scored on, and which model the survey keeps."""

import json
import shutil
import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pytest
import shapely
import torch
from detectron2.modeling import build_model

import rsd2
from rsd2.config.dotted import value_of
from rsd2.data.dataset import read_dataset
from rsd2.data.dicts import to_dicts
from rsd2.data.sampling.crops import CropSampler
from rsd2.io.database import connect
from rsd2.survey import rounds
from tests.helpers import ROOT
from tests.scene.stand_in import stand_in
from tests.survey.ground import QUICK, SQUARES, boxes_of, draw_in_gis, layer, truth, write_scene

STORED = ROOT / "tests/stored/version_2/model_final.pth"


def test_only_done_plots_train_and_empty_ones_are_background(survey):
    full, empty, _ = (survey.add_plot("imagery/a.tif", (x, 0, x + 60, 60)) for x in (0, 120, 240))
    survey.label(full, truth(full))
    survey.label(empty, [])
    draw_in_gis(survey, "labels", [shapely.box(500130, 4999986, 500135, 4999990)], label=["car"])  # in the open one
    splits = read_dataset(survey.path).splits
    assert [boxes_of(image) for image in splits["train"]] == [[[20, 20, 30, 28]]] and not splits["val"]
    assert splits["train"][0].area.equals(full.shape | empty.shape)


def test_a_fifth_of_the_plots_validate_for_good_and_never_train(survey):
    plots = [survey.add_plot("imagery/a.tif", (x - 5, y - 5, x + 25, y + 25)) for x, y, *_ in SQUARES]
    for number, plot in enumerate(plots):
        survey.label(plot, truth(plot, "rare" if number == 1 else "car") if number < 10 else [])
    purposes = [plot.purpose for plot in survey.plots]
    assert (purposes[:10].count("validation"), purposes[10:].count("validation")) == (2, 4)
    assert purposes[1] == "training"  # it has the only object of its class
    held_out = plots[purposes.index("validation")]
    survey.label(held_out, [])
    survey.label(survey.add_plot("imagery/a.tif", (0, 0, 400, 300)), [])
    assert [plot.purpose for plot in survey.plots] == [*purposes, "training"]
    (train,), (val,) = read_dataset(survey.path).splits.values()
    assert val.area.covers(held_out.shape) and not (train.area & val.area).area


def test_training_with_nothing_to_learn_says_what_to_do(survey):
    with pytest.raises(rsd2.Rsd2Error, match="has no done plots yet"):
        survey.train()
    survey.label(survey.suggest(1)[0], [])
    with pytest.raises(rsd2.Rsd2Error, match="hold no objects yet"):
        survey.train()


@pytest.fixture
def labelled(synthetic, tmp_path):
    """A survey of the synthetic scenes, with seven done plots."""
    shutil.copytree(synthetic / "train", tmp_path / "project/imagery")
    survey = rsd2.Survey.create(tmp_path / "project/s.gpkg", tmp_path / "project/imagery")
    for image in read_dataset(tmp_path / "project/imagery").images[:7]:
        objects = [(label.name, shapely.box(*label.box)) for label in image.labels]
        survey.label(survey.add_plot(image.path, (0, 0, 160, 160)), objects)
    return survey


def test_a_round_goes_on_from_the_last_model_and_a_worse_one_is_not_kept(labelled, trained, tmp_path):
    labelled.set_task(model=trained)
    ruined = labelled.train(opts=[*QUICK, "SOLVER.MAX_ITER", 4, "SOLVER.BASE_LR", 0.5, "SOLVER.WARMUP_ITERS", 0])
    assert ruined.scores["voc_mAP"] < 30 < ruined.old_scores["voc_mAP"] and not ruined.adopted
    assert labelled.model.read_bytes() == trained.read_bytes()

    still = ["SOLVER.BASE_LR", 0, "SOLVER.FIXED_NORM_SHARE", 1]
    fitted = rsd2.load_config(trained)
    for key in ("INPUT.SCALE", "INPUT.PYRAMID.LEVELS", "INPUT.PYRAMID.SIDES", "MODEL.FUSION.TEST_SCALES"):
        still += [key, value_of(fitted, key)]
    same = labelled.train(opts=[*QUICK, *still])
    assert same.old_scores == ruined.old_scores and same.adopted and same.model != ruined.model
    weights = [torch.load(path, weights_only=True)["model"] for path in (trained, same.model)]
    assert all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0] if name.startswith("backbone"))

    content = same.model.read_bytes()
    shutil.rmtree(tmp_path / "project/s_rounds")
    moved = rsd2.Survey((tmp_path / "project").rename(tmp_path / "moved") / "s.gpkg")
    moved.set_task(model=trained)  # as when the command that made it is repeated
    assert moved.model.read_bytes() == content


@pytest.mark.parametrize("geometry", ["point", "oriented"])
def test_the_labels_choose_the_geometry(survey, geometry):
    survey.set_task(geometry="upright" if geometry == "point" else None)
    plot = survey.add_plot("imagery/a.tif", (0, 0, 200, 200))
    turned = [(name, shapely.affinity.rotate(box, 30)) for name, box in truth(plot)]
    survey.label(plot, [(name, box.centroid if geometry == "point" else box) for name, box in turned])
    run = survey.train(opts=QUICK)
    assert run.adopted and run.scores == {} and geometry == rsd2.load_config(survey.model).MODEL.GEOMETRY


def test_the_whole_loop_from_a_gis_and_the_command_line(command, tmp_path):
    write_scene(tmp_path / "imagery/a.tif")
    assert command("plots", "s.gpkg", "--imagery", "imagery", "--classes", "car", "-n", 1)[0] == 0
    survey = rsd2.Survey("s.gpkg")
    (plot,) = survey.plots
    shapes = [shapely.affinity.affine_transform(box, (0.5, 0, 0, -0.5, 5e5, 5e6)) for _, box in truth(plot)]
    draw_in_gis(survey, "labels", shapes)
    with connect(survey.path) as database:
        database.execute("UPDATE plots SET done = 1")
    assert json.loads(command("inspect", "s.gpkg", "--json")[1])["classes"] == {"car": len(shapes)}
    survey.set_task("car", model=STORED)
    for _ in range(2):
        status, output, errors = command("train", "s.gpkg", "-o", "run", *QUICK)
        assert status == 0 and "the survey's" in output, errors
    assert command("predict", "s.gpkg", "-o", "map.gpkg")[0] == 0
    finished = geopandas.read_file("map.gpkg")
    assert finished["checked"].sum() == len(shapes) and set(finished["label"]) == {"car"}
    assert command("plots", "s.gpkg", "-n", 2)[0] == 0
    assert layer(survey, "plots")["done"].tolist() == [True, False, False]
    status, _, errors = command("predict", "s.gpkg", "-o", "map.gpkg", "--tile", 99)
    assert status == 1 and "to give --tile" in errors
    with closing(sqlite3.connect("s.gpkg")) as database:
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)


@pytest.mark.parametrize(
    ("new", "more_plots", "outcome"), [(79, 1, "kept"), (79, 0, "trains on"), (70, 1, "trains on"), (50, 1, "dropped")]
)
def test_a_tie_goes_to_the_model_of_more_plots_and_only_a_ruined_one_is_not_trained_on(
    labelled, monkeypatch, new, more_plots, outcome
):
    starts = []

    def train(job):
        starts.append(job.config.read_text() if job.tuning else None)
        job.output.mkdir(parents=True, exist_ok=True)
        (job.output / "model_final.pth").write_text(str([80, new, 0][len(starts) - 1]))
        return {}

    monkeypatch.setattr(rounds, "train_on_folder", train)
    monkeypatch.setattr(rounds, "open_config", lambda _: (rsd2.load_config("CoarseToFine/cpu.yaml"), None))
    monkeypatch.setattr(rounds, "_scores", lambda _, model: {"voc_mAP": int(model.read_text())} if model else {})
    labelled.train()
    for _ in range(more_plots):
        labelled.label(labelled.add_plot("train016.png", (0, 0, 9, 9)), [])
    assert labelled.train().adopted == (outcome == "kept")
    labelled.train()
    assert labelled.model.read_text() == ("79" if outcome == "kept" else "80")
    assert starts == [None, "80", "80" if outcome == "dropped" else str(new)]


def test_the_ground_around_a_plot_is_seen_but_teaches_nothing(survey):
    survey.label(plot := survey.add_plot("imagery/a.tif", (120, 120, 180, 180)), truth(plot))
    records = to_dicts(read_dataset(survey.path).images, ["car"])
    item = CropSampler(records, size=128, context=True)[0]
    outside = item["unlabelled_pixels"]
    assert (item["image"][0][outside] == 255).any() and (~outside).sum() == 60 * 60
    cfg = rsd2.load_config("CoarseToFine/cpu.yaml", ["MODEL.ROI_HEADS.NUM_CLASSES", 1, "MODEL.DEVICE", "cpu"])
    model = build_model(cfg)
    outputs = model.network(model.preprocess([item]).tensor)
    for logits in (outputs.predictions.objectness, outputs.closer):
        logits.retain_grad()
    sum(model.loss(outputs, [item | {"level": 1}]).values()).backward()
    is_far = torch.nn.functional.max_pool2d(~outside[None] * 1.0, 16 + outputs.stride, outputs.stride, 8)[0] == 0
    for gradient in (outputs.in_cells(outputs.predictions.objectness.grad)[0].abs().sum(2), outputs.closer.grad[0, 0]):
        assert not gradient[is_far].any() and gradient[~is_far].any()


def test_a_survey_gets_the_detections_that_predict_gives_and_keeps_the_faint_ones_apart(tmp_path):
    survey = rsd2.Survey.create(tmp_path / "s.gpkg", STORED.with_name("scene.png"))
    model = rsd2.Model(STORED, opts=["MODEL.THRESHOLDS", [0.3, 0.2, 0.3]])
    (ours,), (plain,) = survey.predict(model), model.predict(STORED.with_name("scene.png"))
    assert len(plain.found) and np.array_equal(ours.found.boxes, plain.found.boxes)
    assert len(layer(survey, "detections")) == len(plain.found) and 0 < ours.faint.scores.max() < 0.3


def test_small_patches_give_what_the_whole_image_does(tmp_path):
    image = write_scene(tmp_path / "a.tif")
    detector = stand_in("TEST.OVERLAP", 24)
    area = shapely.box(0, 0, 60, 60) | shapely.box(315, 255, 400, 300)
    found = detector.detect(image, area=area)
    assert sum(map(np.prod, detector.model.shapes)) < 400 * 300 / 4
    assert sorted(found.boxes.tolist()) == [[20, 20, 30, 28], [320, 260, 330, 268]]
