"""The functions that the commands call: inspect, train, evaluate, predict, export and convert.

Each checks its arguments and hands over to the package that does the work. It imports that package only when it is
called, so that `import rsd2` is quick and needs neither torch nor Detectron2.
"""

import functools
import numbers
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rsd2.arguments import (
    DEFAULT_RECIPE,
    GEOMETRY_NAMES,
    SUPER_RESOLVE_CHOICES,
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
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.install import import_with_detectron2, require_detectron2
from rsd2.isolation import explaining_gpu_errors, keeping_torch_state, library_call

if TYPE_CHECKING:
    from rsd2.io.labels.reading import ReadOptions


@dataclass(frozen=True)
class Run:
    """What `train` made."""

    model: Path  # model_final.pth
    scores: dict[str, Any] = field(repr=False)  # on the validation split, as `evaluate` gives them. Empty with none
    report: Path  # report.html


@library_call()
def inspect(
    data: str | Path,
    *,
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    area: str | Path | None = None,
    sheet: str | Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Read a folder of images and labels, and say what it holds, as `rsd2 inspect` does.

    Args:
        data: the folder, or one label file.
        format: the labels' format, such as "coco" or "yolo". By default it is detected.
        encoding: of label files that are not Unicode, such as "cp1251".
        label_field: the column or attribute that holds the class.
        area: a GIS file, or "FILE:LAYER", with the polygons within which all is labelled. The rest is left out.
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
    from rsd2.data.dataset import read_dataset
    from rsd2.data.summary import summarize

    data = as_path("data", data)
    options = _read_options(format, encoding, label_field, area)
    if sheet is None:
        return summarize(read_dataset(data, options))
    from rsd2.visualization.contact_sheet import save_contact_sheet
    from rsd2.visualization.pictures import picture_file

    output = picture_file(as_path("sheet", sheet), overwrite)
    with output.claimed():
        dataset = read_dataset(data, options)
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
    area: str | Path | None = None,
    geometry: str | None = None,
    super_resolve: str | None = None,
    rename: Mapping[str, str] | None = None,
) -> Run:
    """Train a detector on a folder of images and labels, as `rsd2 train` does. It prints its progress.

    Args:
        data: the folder, or one label file; or a list of them, each of which answers only for its own classes.
            `format`, `encoding`, `label_field` and `area` are as in `inspect`.
        output: a folder for the model, the report and the logs.
        minutes: fit the number of steps to about this time. By default the config sets them.
        opts: overrides of the config, as KEY, value, KEY, value...
        config_file: the recipe, in place of CoarseToFine/cpu.yaml.
        start_from: a model file of any classes and bands, whose recipe and weights to start from; or "shipped".
        resume: carry on with the run in `output`.
        overwrite: replace another run in `output`, and files of a run's names that rsd2 did not write or that changed.
        geometry: "upright" or "oriented" boxes, or a "point" for each object. By default points if the labels are
            points, and otherwise the recipe's, which is upright.
        super_resolve: make a model for imagery four times as coarse as `data`, with a generator before the detector.
            The generator learns from "pixels" alone, then also from the "frozen" detector, or in "joint" training
            with it. The detector is that of `start_from`, or is trained first.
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
    paths = as_paths("data", data)
    output = as_path("output", output)
    opts = as_opts(opts)
    if "OUTPUT_DIR" in opts[::2]:  # an override wins, here as everywhere
        output = as_path("OUTPUT_DIR", opts[2 * opts[::2].index("OUTPUT_DIR") + 1])
    require_positive("minutes", minutes)
    if geometry is not None:
        require_choice("geometry", geometry, GEOMETRY_NAMES)
        opts = ["MODEL.GEOMETRY", geometry, *opts]
    if super_resolve is not None:
        require_choice("super_resolve", super_resolve, SUPER_RESOLVE_CHOICES)
    require_at_most_one(config_file=config_file, start_from=start_from)
    require_at_most_one(resume=resume, overwrite=overwrite)
    recipe = as_model("start_from", start_from) if start_from else as_path("config_file", config_file or DEFAULT_RECIPE)
    with _using_torch():
        from rsd2.data.folders import Folders
        from rsd2.engine.folder_training import Job, train_on_folder
        from rsd2.engine.generator_training import train_with_generator

        job = Job(
            Folders(paths, _read_options(format, encoding, label_field, area), [*as_names("rename", rename).items()]),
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
        with job.claimed():
            scores = train_with_generator(job) if super_resolve else train_on_folder(job)
    return Run(output / "model_final.pth", scores, output / "report.html")


@library_call()
def evaluate(
    data: str | Path,
    model: str | Path | None = None,
    *,
    detections: str | Path | None = None,
    split: str | None = None,
    occlusion: bool = False,
    rename: Mapping[str, str] | None = None,
    report: str | Path | None = None,
    opts: Sequence[Any] = (),
    format: str | None = None,
    encoding: str | None = None,
    label_field: str | None = None,
    area: str | Path | None = None,
    radius: float | str | None = None,
    config_file: str | Path | None = None,
    classes: Sequence[str] | None = None,
    tile: int | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Score a model, or saved detections, against a folder's labels, as `rsd2 evaluate` does.

    Args:
        data: the folder, or one label file. `format`, `encoding`, `label_field` and `area` are as in `inspect`.
        model: a model file. By default, and for "shipped", rsd2's own.
        detections: a CSV, COCO JSON, GeoPackage or GeoJSON file to score, in place of a model. This needs no torch.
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

    detections = as_optional_path("detections", detections)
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
    options = _read_options(format, encoding, label_field, area)
    file = None if report is None else OutputFile(report, overwrite=overwrite)
    with ExitStack() as stack:
        with suppress(OSError):  # the scores are still wanted, and writing the report will say what is wrong
            stack.enter_context(file.claimed() if file else nullcontext())
        labels = LabelledSplit.read(as_path("data", data), options, split, as_names("rename", rename), within)
        if detections is not None:
            return score_file(labels, detections, encoding, file)
        model = as_model("model", "shipped" if model is None else model)
        with _using_torch():
            config = as_optional_path("config_file", config_file)
            return score_model(labels, model, opts, file, occlusion=occlusion, config_file=config, tile=tile)


@library_call()
def export(model: str | Path, output: str | Path, *, overwrite: bool = False) -> Path:
    """Write a single-stage detector or a super-resolution network as ONNX, as `rsd2 export` does.

    Args:
        model: a model file, or "shipped".
        output: an .onnx file. docs/prediction.md describes its graph.
        overwrite: replace it even if rsd2 did not write it, or if it has been changed since.

    Returns:
        The path of `output`.

    Example:
        >>> rsd2.export("output/mine/model_final.pth", "mine.onnx").name
        'mine.onnx'
    """
    model = as_model("model", model)
    output = as_path("output", output)
    if output.suffix.lower() != ".onnx":
        raise FileError(output, "the output's name must end in .onnx")
    with _using_torch():
        from rsd2.io.files import refuse_overwriting
        from rsd2.io.outputs import OutputFile
        from rsd2.scene.detector import load_detector
        from rsd2.scene.export import export_model

        refuse_overwriting([output], [model])
        file = OutputFile(output, overwrite=overwrite)
        with file.claimed():
            export_model(load_detector(model, ["MODEL.DEVICE", "cpu"]), file)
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
        data: the folder, one label file, or a file from `predict`. `format`, `encoding` and `label_field` are as in
            `inspect`.
        output: a .csv, .json (COCO), .geojson or .gpkg file, or a folder for YOLO or DOTA.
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
    from rsd2.io.writers.labels import Target

    require_type(str, "text", to=to, layer=layer)
    target = Target.of(as_path("output", output), to, layer, overwrite)
    options = _read_options(format, encoding, label_field)
    convert_labels(as_path("data", data), options, as_optional_path("images", images), target)
    return target.path


@functools.cache
def _public_predict() -> Callable[..., Any]:
    """`rsd2.scene.prediction.predict`, with its signature and docstring, and the guarantees of the other functions."""
    implementation = import_with_detectron2("rsd2.scene.prediction").predict

    @functools.wraps(implementation, assigned=("__name__", "__qualname__", "__doc__", "__annotations__"))
    def predict(inputs: Any, output: Any = None, *, model: Any = "shipped", opts: Any = (), **options: Any) -> Any:
        require_type(numbers.Integral, "a whole number", tile=options.get("tile"), overlap=options.get("overlap"))
        require_type(numbers.Real, "a number", **{key: options.get(key) for key in ("scale", "score_threshold")})
        require_type(str, "text", ray=options.get("ray"), layer=options.get("layer"))
        if not (options.get("on_error") is None or callable(options["on_error"])):
            raise Rsd2Error(f"on_error must be a function, but is {options['on_error']!r}")
        options |= {name: as_path(name, options[name]) for name in ("draw", "save_sr") if options.get(name)}
        output = as_optional_path("output", output)
        with library_call(), _using_torch():
            return implementation(inputs, output, model=as_model("model", model), opts=as_opts(opts), **options)

    return predict


def __getattr__(name: str) -> Any:
    if name == "predict":  # its signature is read from its implementation, which needs torch
        return _public_predict()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


@contextmanager
def _using_torch() -> Iterator[None]:
    require_detectron2()
    with keeping_torch_state(), explaining_gpu_errors():
        yield


def _read_options(format: str | None, encoding: str | None, label_field: str | None, area: Any = None) -> "ReadOptions":
    from rsd2.io.labels.layers import split_layer
    from rsd2.io.labels.reading import ReadOptions

    require_type(str, "text", format=format, encoding=encoding, label_field=label_field)
    if area is not None:  # absolute, since a saved config holds it
        area = ":".join(filter(None, map(str, split_layer(as_path("area", area)))))
    return ReadOptions(format, encoding, label_field, area)
