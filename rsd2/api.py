"""The functions that the commands call: inspect, train, evaluate, predict, change, export and convert.

Each checks its arguments and hands over to the package that does the work. It imports that package only when it is
called, so that `import rsd2` is quick and needs neither torch nor Detectron2.
"""

import numbers
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from rsd2.arguments import (
    DEFAULT_RECIPE,
    GEOMETRY_NAMES,
    SUPER_RESOLVE_CHOICES,
    as_classes,
    as_model,
    as_names,
    as_optional_path,
    as_opts,
    as_path,
    as_paths,
    naming,
    require_at_most_one,
    require_positive,
    require_type,
)
from rsd2.errors import FileError, Rsd2Error, require_choice, require_share
from rsd2.install import using_torch
from rsd2.isolation import library_call
from rsd2.results import Run

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from rsd2.io.labels.options import ReadOptions
    from rsd2.runtime.model import ModelFile
    from rsd2.scene.result import Results

Shapes: TypeAlias = "str | Path | GeoDataFrame"


@library_call()
def inspect(
    data: str | Path,
    *,
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    area: "Shapes | None" = None,
    labels: "Shapes | None" = None,
    sheet: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Read a folder of images and labels, and say what it holds, as `rsd2 inspect` does.

    Args:
        data: the folder, one label file, or a GeoDataFrame with an `image_path`. Imagery with no labels is described.
        format: the labels' format, such as "coco" or "yolo". By default it is detected.
        encoding: of label files that are not Unicode, such as "cp1251".
        label_field: the column or attribute that holds the class.
        area: a GIS file, "FILE:LAYER" or a GeoDataFrame, with the polygons within which all is labelled.
        labels: a label file or a GeoDataFrame, for the images in `data`.
        sheet: a .png or .jpg file, for a contact sheet of images with their labels.
        overwrite: replace the sheet even if rsd2 did not write it, or if it has been changed since.

    Returns:
        What `--json` prints: "format", "images", "objects", "classes", "splits", "sizes", "problems" and more.

    Example:
        >>> summary = rsd2.inspect("my_data", sheet="sheet.jpg")
        >>> sorted(summary["classes"])
        ['car', 'plane', 'tank']
        >>> summary["problems"]
        []
    """
    from rsd2.data.imagery import read_labels_or_imagery
    from rsd2.data.summary import summarize

    data, labels = _data_and_labels(data, labels)
    options = _read_options(format, encoding, label_field, area, labels)
    if sheet is None:
        return summarize(read_labels_or_imagery(as_path("data", data), options))
    from rsd2.visualization.contact_sheet import save_contact_sheet
    from rsd2.visualization.pictures import picture_file

    output = picture_file(as_path("sheet", sheet), overwrite)
    with output.claimed():
        dataset = read_labels_or_imagery(as_path("data", data), options)
        save_contact_sheet(dataset, output)
    return summarize(dataset)


@library_call()
def train(
    data: str | Path | Sequence[str | Path],
    output: str | Path,
    *,
    minutes: float | None = None,
    opts: Sequence[Any] = (),
    config_file: str | Path | None = None,
    start_from: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    area: "Shapes | None" = None,
    labels: "Shapes | None" = None,
    geometry: str | None = None,
    super_resolve: str | None = None,
    rename: Mapping[str, str] | None = None,
) -> Run:
    """Train a detector on a folder of images and labels, as `rsd2 train` does. It prints its progress.

    Args:
        data: the folder, or one label file; or a list of them, each labelled only for its own classes.
            Or a survey, which trains as in `Survey.train`.
            `format`, `encoding`, `label_field`, `area` and `labels` are as in `inspect`.
        output: a folder for the model, the report and the logs.
        minutes: fit the number of steps to about this time. By default the config sets them.
        opts: overrides of the config, as KEY, value, KEY, value...
        config_file: the recipe, in place of CoarseToFine/cpu.yaml.
        start_from: a model file of any classes and bands, whose recipe and weights to start from; or "shipped".
        resume: carry on with the run in `output`.
        overwrite: replace another run in `output`, and files of a run's names that rsd2 did not write or that changed.
        geometry: "upright" or "oriented" boxes, or a "point" or an "outline" for each object. By default points
            if the labels are points, and otherwise the recipe's, which is upright.
        super_resolve: make a model for imagery four times as coarse as `data`, with a generator before the detector.
            The generator learns from "pixels" alone, then as a "gan", or also from the "frozen" detector, or in "joint"
            training with it. The detector is that of `start_from`, or is trained first.
        rename: new names for classes, such as {"car": "vehicle"}, or for one folder's alone {"harbour:0": "ship"}.

    Returns:
        The paths of the `model` and the `report`, and the `scores` on the validation split.

    Example:
        >>> run = rsd2.train("my_data", "output/trial", opts=["SOLVER.MAX_ITER", 2])
        [...] Images: ... to train on, ... to validate on. Classes: car, plane, tank
        ...
        >>> run.model.name, run.report.name
        ('model_final.pth', 'report.html')
        >>> 0 <= run.scores["voc_mAP"] <= 100
        True
    """
    started = time.monotonic()
    data, labels = _data_and_labels(data, labels)
    paths = as_paths("data", data)
    if labels is not None and len(paths) > 1:
        raise Rsd2Error("labels go with one folder, but data has several")
    output = as_path("output", output)
    opts = as_opts(opts)
    require_positive("minutes", minutes)
    if geometry is not None:
        require_choice("geometry", geometry, GEOMETRY_NAMES)
        opts = ["MODEL.GEOMETRY", geometry, *opts]
    if super_resolve is not None:
        require_choice("super_resolve", super_resolve, SUPER_RESOLVE_CHOICES)
    require_at_most_one(config_file=config_file, start_from=start_from)
    require_at_most_one(resume=resume, overwrite=overwrite)
    recipe = as_model("start_from", start_from) if start_from else as_path("config_file", config_file or DEFAULT_RECIPE)
    with using_torch():
        from rsd2.config.overrides import overrides_of
        from rsd2.data.folders import Folders
        from rsd2.io.survey.file import SurveyFile
        from rsd2.io.survey.notes import is_survey
        from rsd2.recipe.folder_training import Job, train_on_folder
        from rsd2.recipe.generator_training import train_with_generator
        from rsd2.survey.rounds import train_round

        output = as_path("OUTPUT_DIR", overrides_of(opts).get("OUTPUT_DIR", output))  # an override wins here too
        options = _read_options(format, encoding, label_field, area, labels, lasting=True)
        job = Job(
            Folders(paths, options, [*as_names("rename", rename).items()]),
            output,
            recipe,
            opts,
            tuning=bool(start_from),
            minutes=minutes,
            deadline=started + 60 * minutes if minutes else None,
            resume=resume,
            overwrite=overwrite,
            super_resolve=super_resolve,
        )
        if len(paths) == 1 and is_survey(paths[0]):
            return train_round(SurveyFile(paths[0]), job)
        with job.claimed():
            return Run.of(output, train_with_generator(job) if super_resolve else train_on_folder(job))


@library_call()
def evaluate(
    data: str | Path,
    model: "str | Path | Model | None" = None,
    *,
    detections: "Shapes | None" = None,
    split: str | None = None,
    occlusion: bool = False,
    rename: Mapping[str, str] | None = None,
    report: str | Path | None = None,
    opts: Sequence[Any] = (),
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    area: "Shapes | None" = None,
    labels: "Shapes | None" = None,
    radius: float | str | None = None,
    config_file: str | Path | None = None,
    classes: Sequence[str] | None = None,
    tile: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Score a model, or saved detections, against a folder's labels, as `rsd2 evaluate` does.

    Args:
        data: the folder, or one label file.
            `format`, `encoding`, `label_field`, `area` and `labels` are as in `inspect`.
        model: a model file, or a `Model`. By default, and for "shipped", rsd2's own.
        detections: a file as `predict` writes, or a GeoDataFrame, to score in place of a model. This needs no torch.
        split: "train", "val", "trainval", "test" or "all". By default the folder's test, or else val, or else all,
            but never an image that the model trained on.
        occlusion: also score the model under synthetic occlusion.
        rename: new names for classes of the labels, such as {"plane": "airplane"}.
        report: an .html file for the report. By default none is written.
        opts: overrides of the model's config, as KEY, value, KEY, value...
        radius: pair points, or boxes' centres, with labels this near: pixels, or a length such as "6m".
        config_file: a Detectron2 model's YAML config. `model` is then its weights.
        classes: the names of the model's classes, in its order.
        tile: the side of a tile, as in `predict`.
        overwrite: replace the report even if rsd2 did not write it, or if it has been changed since.

    Returns:
        What `--json` prints: "voc_mAP", "AP", "F1", "count_error", "per_class" and more (docs/evaluation.md).

    Example:
        >>> scores = rsd2.evaluate("my_data", model="output/mine/model_final.pth", split="val")
        >>> scores["voc_mAP"] > 50
        True
        >>> sorted(scores["best_threshold"])
        ['F1', 'precision', 'recall', 'score']
    """
    from rsd2.engine.folder_scoring import LabelledSplit, score_file, score_model
    from rsd2.io.outputs import OutputFile
    from rsd2.structures.radius import Radius

    detections = _as_file("detections", detections)
    require_at_most_one(model=model, detections=detections)
    require_at_most_one(config_file=config_file, detections=detections)
    names = naming(classes)
    require_at_most_one(classes=names, detections=detections)
    require_at_most_one(tile=tile, detections=detections)
    require_type(str, "text", split=split)
    require_type(numbers.Integral, "a whole number", tile=tile)
    opts = [*names, *as_opts(opts)]
    report = as_optional_path("report", report)
    if occlusion and detections is not None:
        raise Rsd2Error("--occlusion needs a model, since it changes the images")
    if report and report.suffix.lower() != ".html":
        raise FileError(report, "the report's name must end in .html")
    within = Radius.parse(radius)
    data, labels = _data_and_labels(data, labels)
    options = _read_options(format, encoding, label_field, area, labels)
    file = None if report is None else OutputFile(report, overwrite=overwrite)
    with ExitStack() as stack:
        with suppress(OSError):  # the scores are still wanted, and writing the report will say what is wrong
            stack.enter_context(file.claimed() if file else nullcontext())
        scored = LabelledSplit.read(as_path("data", data), options, split, as_names("rename", rename), within)
        if detections is not None:
            return score_file(scored, detections, encoding, file)
        with using_torch():
            weights, opts = _model_file("shipped" if model is None else model, config_file, opts)
            return score_model(scored, weights, opts, file, occlusion=occlusion, tile=tile)


@library_call()
def predict(
    inputs: Any,
    output: str | Path | None = None,
    *,
    model: "str | Path | Model" = "shipped",
    config_file: str | Path | None = None,
    classes: Sequence[str] | None = None,
    only: Sequence[str] | str | None = None,
    score_threshold: float | None = None,
    tile: int | None = None,
    overlap: int | None = None,
    scale: float | None = None,
    area: "Shapes | None" = None,
    transform: Any = None,
    crs: Any = None,
    layer: str = "detections",
    keep_apart: bool = False,
    square_corners: bool = False,
    draw: str | Path | None = None,
    save_sr: str | Path | None = None,
    runtime: str = "auto",
    ray: str | None = None,
    opts: Sequence[Any] = (),
    overwrite: bool = False,
    on_error: Callable[[FileError], None] | None = None,
) -> "Results":
    """Find objects in images of any size, as `rsd2 predict` does. docs/prediction.md explains the options.

    Args:
        inputs: one or several of: an image, a folder or an archive of images, the URL of a GeoTIFF, a NumPy array
            (height, width, bands) with red first, a rioxarray array, or an open rasterio data set.
        output: a .gpkg, .geojson, .parquet, .csv or .json file, or a .zip for DOTA's server. With one, an interrupted
            call carries on where it stopped.
        model: a model file, "shipped", or a `Model`.
        config_file: a Detectron2 model's YAML config. `model` is then its weights.
        classes: the names of the model's classes, in its order.
        only: the classes to keep.
        score_threshold: one for all classes. By default each class has its own, which training stored in the model.
        area: a GIS file or a GeoDataFrame of polygons. Only their tiles are read, and what is centred in them is kept.
        transform: rasterio's `Affine`, which places a NumPy array in the `crs`.
        layer: the name of rsd2's layer in a map. A GeoPackage's other layers stay.
        keep_apart: map each image by itself. Otherwise a map holds an object once, however many sheets show it.
            Images of mostly the same ground, as of two dates, are always mapped apart.
        square_corners: give outlines straight sides and right angles, where they nearly have them, as buildings do.
        draw: a folder for a picture of each image with its boxes.
        opts: overrides of the model's config, as KEY, value, KEY, value...
        overwrite: replace the outputs even if rsd2 did not write them, or if they have been changed since.
        on_error: called for each unreadable image. With none, the first is raised once the rest are written.

    Returns:
        A list with a `Result` for each image. Its `to_geodataframe()` joins them all.

    Example:
        >>> result = rsd2.predict("scene.tif", "found.gpkg", model="output/mine/model_final.pth")[0]
        >>> boxes, scores, classes = result.found
        >>> result.corners.shape == (len(result.found), 4, 2)
        True
    """
    require_type(numbers.Integral, "a whole number", tile=tile, overlap=overlap)
    require_type(numbers.Real, "a number", scale=scale, score_threshold=score_threshold)
    require_type(str, "text", ray=ray, layer=layer)
    require_type(Callable, "a function", on_error=on_error)
    require_share("score_threshold", score_threshold or 0)
    require_choice("the runtime", runtime, ("auto", "torch"))
    with using_torch():
        from rsd2.scene.detector import TileOptions
        from rsd2.scene.inputs import find_inputs
        from rsd2.scene.jobs import Setup
        from rsd2.scene.prediction import Request, predict_images

        request = Request(
            output=as_optional_path("output", output),
            layer=layer,
            area=_as_file("area", area),
            only=as_classes("only", only),
            keep_apart=keep_apart,
            square_corners=square_corners,
            draw=as_optional_path("draw", draw or None),
            save_sr=as_optional_path("save_sr", save_sr or None),
            ray=ray,
            overwrite=overwrite,
        )
        tiles = TileOptions(tile, overlap, scale)
        images, errors = find_inputs(inputs, transform, crs)
        if not images:
            raise errors[0] if errors else Rsd2Error("there are no inputs")
        file, opts = _model_file(model, config_file, (*naming(classes), *as_opts(opts)))
        for error in errors if on_error else ():
            on_error(error)  # type: ignore[misc]
        setup = Setup(file, score_threshold, opts, tiles, onnx=runtime == "auto")
        results = predict_images(images, setup, request, on_error or errors.append)
    if errors and not on_error:
        raise errors[0]
    return results


class Model:
    """A model that is loaded once, and predicts many times.

    Args:
        path: a model file, or "shipped". `config_file`, `classes` and `opts` are as in `predict`.

    Example:
        >>> model = rsd2.Model("output/mine/model_final.pth")
        >>> model.classes
        ['car', 'plane', 'tank']
        >>> len(model.predict("scene.tif", only="car"))
        1
    """

    @library_call()
    def __init__(
        self,
        path: str | Path = "shipped",
        *,
        config_file: str | Path | None = None,
        classes: Sequence[str] | None = None,
        opts: Sequence[Any] = (),
    ) -> None:
        with using_torch():
            self.file: ModelFile = _model_file(path, config_file, (*naming(classes), *as_opts(opts)))[0]
            self.classes: list[str] = list(self.file.for_prediction(None, (), onnx=True).cfg.MODEL.CLASS_NAMES)

    def __repr__(self) -> str:
        return f"rsd2.Model({str(self.file.path)!r})"

    def predict(self, inputs: Any, output: str | Path | None = None, **options: Any) -> "Results":
        """Call `rsd2.predict` with this model. Another threshold, runtime or `opts` builds it anew, from memory."""
        return predict(inputs, output, model=self, **options)


@library_call()
def change(
    before: Any,
    after: Any,
    output: str | Path,
    *,
    model: "str | Path | Model" = "shipped",
    only: Sequence[str] | str | None = None,
    overwrite: bool = False,
) -> "GeoDataFrame":
    """Mark each object of two dates as kept, new, gone or unsure, as `rsd2 change` does.

    Args:
        before: the earlier imagery: one or several images, folders or archives. `after` is the later.
        output: a .gpkg file, for the layer `changes`. Its other layers stay.
        model: a model file, "shipped", or a `Model`.
        only: the classes to compare.
        overwrite: replace the layer even if rsd2 did not write it, or if it has been changed since.

    Returns:
        That layer. docs/counting.md explains its columns.

    Example:
        >>> changes = rsd2.change("scene.tif", "scene.tif", "change.gpkg", model="output/mine/model_final.pth")
        >>> set(changes["change"])
        {'kept'}
    """
    output = as_path("output", output)
    names = as_classes("only", only)
    with using_torch():
        from rsd2.survey.change.finding import find_change

        return find_change(before, after, output, _model_file(model)[0], names, overwrite)


@library_call()
def export(model: "str | Path | Model", output: str | Path, *, overwrite: bool = False) -> Path:
    """Write a single-stage detector or a super-resolution network as ONNX, as `rsd2 export` does.

    Args:
        model: a model file, "shipped", or a `Model`.
        output: an .onnx file. docs/prediction.md describes its graph.
        overwrite: replace it even if rsd2 did not write it, or if it has been changed since.

    Returns:
        The path of `output`.

    Example:
        >>> rsd2.export("output/mine/model_final.pth", "mine.onnx").name
        'mine.onnx'
    """
    output = as_path("output", output)
    if output.suffix.lower() != ".onnx":
        raise FileError(output, "the output's name must end in .onnx")
    with using_torch():
        from rsd2.io.files import refuse_overwriting
        from rsd2.io.outputs import OutputFile
        from rsd2.runtime.export import export_model
        from rsd2.runtime.model import IN_FLOAT32

        weights, _ = _model_file(model)
        refuse_overwriting([output], [weights.path])
        file = OutputFile(output, overwrite=overwrite)
        with file.claimed():
            loaded = weights.build(["MODEL.DEVICE", "cpu", *IN_FLOAT32])
            export_model(loaded.cfg, loaded.module, file)
    return output


@library_call()
def convert(
    data: str | Path,
    output: str | Path,
    *,
    to: str | None = None,
    layer: str | None = None,
    images: str | Path | None = None,
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write labels as rsd2 read them, or detections as labels, as `rsd2 convert` does.

    Whatever the output cannot hold is logged as a warning.

    Args:
        data: the folder, one label file, a file from `predict`, or a GeoDataFrame.
            `format`, `encoding` and `label_field` are as in `inspect`.
        output: a .csv, .json (COCO), .geojson, .gpkg or .parquet file, or a folder for YOLO or DOTA.
        to: "yolo" or "dota", for a folder whose name does not say which.
        layer: the name of the layer in a .gpkg or .geojson. By default "labels".
        images: the folder of the images, if `data` is a file that lies elsewhere.
        overwrite: replace the output even if rsd2 did not write it, or if it has been changed since.

    Returns:
        The path of `output`.

    Example:
        >>> rsd2.convert("my_data", "labels.json").name
        'labels.json'
        >>> copy = rsd2.convert("my_data", "for_ultralytics", to="yolo")
        >>> rsd2.inspect(copy)["classes"] == rsd2.inspect("my_data")["classes"]
        True
    """
    from rsd2.engine.conversion import convert_labels
    from rsd2.io.labels.frames import folder_of_images, frame_file, is_frame
    from rsd2.io.writers.labels import Target

    require_type(str, "text", to=to, layer=layer)
    target = Target.of(as_path("output", output), to, layer, overwrite)
    options = _read_options(format, encoding, label_field)
    if images is None and is_frame(data):
        images = folder_of_images(data)
    file = frame_file(data, "labels") if is_frame(data) else as_path("data", data)
    convert_labels(file, options, as_optional_path("images", images), target)
    return target.path


def _model_file(model: Any, config_file: Any = None, opts: Sequence[Any] = ()) -> "tuple[ModelFile, tuple[Any, ...]]":
    """Return the model's file, and those of the overrides that it does not hold already."""
    from rsd2.runtime.model import ModelFile

    if isinstance(model, Model):
        require_at_most_one(model=model, config_file=config_file)
        return model.file, tuple(opts)
    return ModelFile(as_model("model", model), as_optional_path("config_file", config_file), opts), ()


def _read_options(
    format: str | None,
    encoding: str | None,
    label_field: str | None,
    area: Any = None,
    labels: Any = None,
    *,
    lasting: bool = False,
) -> "ReadOptions":
    """Paths become absolute, since a saved config holds them."""
    from rsd2.io.labels.layers import split_layer
    from rsd2.io.labels.options import ReadOptions

    require_type(str, "text", format=format, encoding=encoding, label_field=label_field)
    if area := _as_file("area", area, lasting):
        area = ":".join(filter(None, map(str, split_layer(area))))
    labels = _as_file("labels", labels, lasting)
    return ReadOptions(format, encoding, label_field, area, labels=labels and str(labels.expanduser().absolute()))


def _as_file(name: str, value: Any, lasting: bool = False) -> Path | None:
    from rsd2.io.labels.frames import frame_file, is_frame

    return frame_file(value, name, lasting=lasting) if is_frame(value) else as_optional_path(name, value)


def _data_and_labels(data: Any, labels: Any) -> tuple[Any, Any]:
    """A GeoDataFrame in place of the data is the labels of the images that it names."""
    from rsd2.io.labels.frames import folder_of_images, is_frame

    return (folder_of_images(data), data) if is_frame(data) else (data, labels)
