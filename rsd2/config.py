"""Every config key that rsd2 adds to Detectron2's, and how configs are loaded."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import torch
import yaml
from detectron2.config import CfgNode, get_cfg

from rsd2.arguments import as_opts, as_path
from rsd2.data.catalog import register_benchmarks, register_lazily
from rsd2.errors import FileError, Rsd2Error, require_choice
from rsd2.io.labels.reading import ReadOptions
from rsd2.io.model_file import read_model_file
from rsd2.isolation import without_library_noise

logger = logging.getLogger(__name__)

CONFIG_VERSION = 1

# A model file is data, and may come from a stranger. So every key that can hold a path or a URL is listed here, and
# is emptied when it comes from a model file.
WEIGHT_KEYS = ("MODEL.WEIGHTS", "MODEL.BACKBONE.WEIGHTS", "MODEL.SR.WEIGHTS", "MODEL.SR.PERCEPTUAL.WEIGHTS")
_PARTNER_KEYS = ("INPUT.LOW_RES.FOLDER", "INPUT.MASKS.FOLDER")  # files that go with labelled images
PATH_KEYS = (
    *WEIGHT_KEYS,
    *_PARTNER_KEYS,
    "OUTPUT_DIR",
    "DATASETS.FOLDER.PATH",
    "DATASETS.FOLDER.AREA",
    "DATASETS.PROPOSAL_FILES_TRAIN",
    "DATASETS.PROPOSAL_FILES_TEST",
)
PACKAGED_WEIGHTS = ("efficientnet-lite0", "efficientnet-lite1", "efficientnet-lite2")  # names, and not paths
_MOST_VALUES = 1_000_000  # in a model file's config, whose YAML aliases could multiply without end


def add_rsd2_config(cfg: CfgNode) -> None:
    """Add rsd2's keys to `cfg`, leaving Detectron2's own as they are, and register the models and data sets.

    Every rsd2 detector also reads NUM_CLASSES, SCORE_THRESH_TEST and NMS_THRESH_TEST of MODEL.ROI_HEADS.
    """
    _add_keys(cfg)
    register_benchmarks()


def _add_keys(cfg: CfgNode) -> None:
    with without_library_noise():
        import_module("rsd2.modeling")

    cfg.RSD2_VERSION = CONFIG_VERSION

    # Scored every TEST.EVAL_PERIOD steps to choose model_best.pth. Empty: DATASETS.TEST.
    cfg.DATASETS.VAL = ()
    # Train on a seeded choice of images with about this many objects. 0: on all.
    cfg.DATASETS.MAX_OBJECTS = 0
    # A folder to register as folder, folder_train, folder_val and folder_test, and how to read it (docs/data.md).
    cfg.DATASETS.FOLDER = CfgNode({"PATH": "", "FORMAT": "", "ENCODING": "", "LABEL_FIELD": ""})
    cfg.DATASETS.FOLDER.AREA = ""  # FILE or FILE:LAYER, of the polygons to which training and scoring are limited
    # Whether one large scene is split by blocks of ground. `rsd2 train` sets it; a run from before it resumes without.
    cfg.DATASETS.FOLDER.BLOCKS = False

    # Bands to read, from 1. Empty: red, green, blue, then the rest. MODEL.PIXEL_MEAN's length gives their number.
    cfg.INPUT.BANDS = []
    # For data deeper than 8 bits: the percentiles that become 0 and 255.
    cfg.INPUT.STRETCH = CfgNode({"PERCENTILES": [2.0, 98.0]})
    # Their values, as [low, high] per channel. Empty: each scene's own percentiles.
    cfg.INPUT.STRETCH.LIMITS = []
    # Whether training fills in empty LIMITS from the whole training set.
    cfg.INPUT.STRETCH.FIT = True
    # Network pixels per image pixel. Training crops are cut at this scale; in eval mode the model applies it.
    cfg.INPUT.SCALE = 1.0
    # Metres per pixel of the images that the model was given in training. Filled in by training; 0 is unknown.
    cfg.INPUT.PIXEL_SIZE = 0.0

    # For super-resolution, labelled images are the high-resolution truth, and the model sees them reduced.
    cfg.INPUT.LOW_RES = CfgNode()
    cfg.INPUT.LOW_RES.FACTOR = 1  # 1: the model sees them as they are
    cfg.INPUT.LOW_RES.FOLDER = ""  # your own low-resolution images, of the same names. Empty: made by bicubic
    cfg.INPUT.LOW_RES.BLUR = 0.0  # before reducing: a Gaussian of up to this sigma, in pixels
    cfg.INPUT.LOW_RES.NOISE = 0.0  # after: Gaussian noise of up to this sigma, of 255
    cfg.INPUT.LOW_RES.JPEG_QUALITY = 100  # last: JPEG of at least this quality. 100: none

    cfg.INPUT.SAMPLER = CfgNode()
    cfg.INPUT.SAMPLER.SIZE = 256  # side of a training crop, in network pixels
    cfg.INPUT.SAMPLER.BACKGROUND = 0.15  # share of crops placed anywhere, and not near an object
    cfg.INPUT.SAMPLER.SCALE_JITTER = 1.3  # the scale varies by up to this factor, either way
    cfg.INPUT.SAMPLER.FLIP = True
    cfg.INPUT.SAMPLER.ROTATION_STEP = 90.0  # degrees; 0 is any angle, and 360 none
    cfg.INPUT.SAMPLER.COLOR_JITTER = 0.0  # brightness, contrast and saturation vary by up to this share
    cfg.INPUT.SAMPLER.HUE_JITTER = 0.0  # degrees, for three bands

    # Random Covering: each object's chance of it; then ranges for the rectangle's share of the box, its height over
    # its width, and the share of noise in its pixels.
    cfg.INPUT.COVERING = CfgNode({"PROBABILITY": 0.0, "AREA": [0.02, 0.4], "ASPECT": [0.3, 3.3], "WEIGHT": [0.5, 1.0]})
    cfg.INPUT.COVERING.GRAIN = 1  # pixels to a side of each square of noise. 1: the paper's

    # A target for each pixel, as RECNN and S2Net need. SOURCE is "none"; "saliency", computed from each image;
    # "boxes", drawn from the labels; "folder", your own maps in FOLDER, named as the images and of any size; or
    # "labels", each record's sem_seg_file_name.
    cfg.INPUT.MASKS = CfgNode({"SOURCE": "none", "FOLDER": ""})

    # In the order of the model's outputs. Training fills them in.
    cfg.MODEL.CLASS_NAMES = []
    # For the backbone alone, used when MODEL.WEIGHTS is empty: a file, "efficientnet-lite0" or "efficientnet-lite2".
    cfg.MODEL.BACKBONE.WEIGHTS = ""

    cfg.MODEL.TIMM = CfgNode()
    cfg.MODEL.TIMM.NAME = "tf_efficientnet_lite0"
    cfg.MODEL.TIMM.OUT_FEATURES = ["s8", "s16", "s32"]  # named by stride
    cfg.MODEL.TIMM.FREEZE_STRIDE = 0  # layers up to this stride stay as they were loaded

    # For build_deformable_backbone: another backbone's builder, and how many of its last stages are deformable.
    cfg.MODEL.DEFORMABLE = CfgNode({"BACKBONE": "build_resnet_backbone", "STAGES": 1})
    # Its transfer connection blocks: their inputs, fine to coarse (empty: no blocks), and whether they have batch norm.
    cfg.MODEL.TCB = CfgNode({"IN_FEATURES": [], "WIDTH": 256, "NORM": False})

    cfg.MODEL.NMS = CfgNode()
    cfg.MODEL.NMS.METHOD = "hard"  # or "gaussian" or "linear"; MODEL.ROI_HEADS.NMS_THRESH_TEST is the IoU gate
    cfg.MODEL.NMS.SIGMA = 0.5
    cfg.MODEL.NMS.VOTE_IOU = 0.0  # each box becomes the weighted mean of the candidates with this IoU or more. 0: off

    cfg.MODEL.FUSION = CfgNode()
    cfg.MODEL.FUSION.IN_FEATURES = ["s8", "s16", "s32"]  # fine to coarse
    cfg.MODEL.FUSION.WIDTHS = [128, 256, 512]  # of each scale's 1x1 convolutions
    cfg.MODEL.FUSION.EXPANSION = 2  # the 3x3 convolutions are this many times as wide
    cfg.MODEL.FUSION.NUM_CONVS = 7  # per scale, the predictor included; odd
    cfg.MODEL.FUSION.DILATION = 1  # of the finest scale's 3x3 convolutions, but the last
    # [width, height] in network pixels, small to large, shared out evenly among the scales. These are the paper's.
    cfg.MODEL.FUSION.ANCHORS = [
        [11, 26], [19, 21], [21, 36], [30, 63], [41, 28], [50, 59], [55, 105], [98, 58], [117, 182]
    ]  # fmt: skip
    # "paper": its box coding, one anchor for each object, and equations 6 to 9. "quality": every cell in an object's
    # middle gives its distances to the edges, under quality focal and GIoU losses; it needs just one anchor a scale.
    cfg.MODEL.FUSION.LOSS = "paper"
    cfg.MODEL.FUSION.TEST_FLIPS = False  # in eval mode, average over the image's four flips, at four times the cost
    # In eval mode, the image is resized by each of these, after INPUT.SCALE, and all their boxes go into one NMS.
    cfg.MODEL.FUSION.TEST_SCALES = [1.0]

    cfg.MODEL.SSD = CfgNode()
    cfg.MODEL.SSD.IN_FEATURES = ["s8", "s16"]
    # Each cell's features are scaled to this length, as SSD does to conv4_3. 0: as they are. Lite0's are so large
    # that the predictors would not settle.
    cfg.MODEL.SSD.FEATURE_LENGTH = 0.0
    cfg.MODEL.SSD.EXTRA_WIDTHS = [512, 256, 256, 256]  # further maps, each half the size of the last
    cfg.MODEL.SSD.SIZES = [21.0, 45.0, 99.0, 153.0, 207.0, 261.0, 315.0]  # of each map's default boxes, and one more
    cfg.MODEL.SSD.ASPECT_RATIOS = [[2], [2, 3], [2, 3], [2, 3], [2], [2]]  # each counts both ways

    # For the meta-architecture RECNN, which also reads MODEL.SSD.
    cfg.MODEL.RECNN = CfgNode()
    cfg.MODEL.RECNN.FUSION = True
    cfg.MODEL.RECNN.FUSION_WIDTH = 512  # of the deconvolution modules
    cfg.MODEL.RECNN.PREDICTION_WIDTH = 1024
    cfg.MODEL.RECNN.SALIENCY_WEIGHT = 0.01  # the paper's alpha. 0: no branch
    # The branch's stages, coarse to fine. Each doubles the map's size, and has a convolution for each width.
    cfg.MODEL.RECNN.DECODER_WIDTHS = [[512, 512, 512], [512, 512, 256], [256, 256, 128], [128, 64], [64]]
    cfg.MODEL.RECNN.RETURN_SALIENCY = False  # run the branch in eval mode too, and return "sem_seg"

    # For the meta-architecture SuperResolutionDetector. The defaults are those of Rabbi et al. 2020.
    cfg.MODEL.SR = CfgNode()
    cfg.MODEL.SR.DETECTOR = "GeneralizedRCNN"  # any other meta-architecture; it reads its own keys as usual
    cfg.MODEL.SR.NETWORK = "eesrgan"  # or "esrgan", "eegan", "bicubic", or "none" to detect in the raw input
    cfg.MODEL.SR.WEIGHTS = ""  # for the generator: an rsd2 model, the authors' file, or ESRGAN's or BasicSR's
    cfg.MODEL.SR.WIDTH = 64
    cfg.MODEL.SR.BLOCKS = 23  # RRDBs
    cfg.MODEL.SR.EDGE_WIDTH = 64
    cfg.MODEL.SR.EDGE_BLOCKS = 5
    cfg.MODEL.SR.ACTIVATION = "prelu"  # in the dense blocks; or "leaky_relu", as in the authors' code
    cfg.MODEL.SR.RESIDUAL = False  # learn corrections to bicubic and to the Laplacian: a small network learns sooner
    # What the detector trains on: the generator's image "end_to_end" or "separate", or the "high_resolution" truth.
    cfg.MODEL.SR.DETECTOR_INPUT = "end_to_end"
    cfg.MODEL.SR.DETECTION_WEIGHT = 1.0
    cfg.MODEL.SR.LOSS = CfgNode({"PERCEPTUAL": 1.0, "ADVERSARIAL": 0.001, "CONTENT": 0.01, "IMAGE": 5.0, "EDGE": 5.0})
    # "vgg19" with a torchvision or timm file, or "lite0" with "efficientnet-lite0".
    cfg.MODEL.SR.PERCEPTUAL = CfgNode({"NETWORK": "vgg19", "WEIGHTS": ""})
    cfg.MODEL.SR.DISCRIMINATOR_WIDTH = 64

    # For the meta-architecture S2Net. The defaults are those of Lei et al. 2019.
    cfg.MODEL.S2NET = CfgNode()
    cfg.MODEL.S2NET.NETWORK = "s2net"  # or its baselines: "sr9", "srcnn", "seg8" or "bicubic"
    cfg.MODEL.S2NET.WIDTH = 64
    cfg.MODEL.S2NET.SEGMENTER_WIDTH = 64
    cfg.MODEL.S2NET.RESIDUAL = False  # learn corrections to bicubic
    cfg.MODEL.S2NET.LOSS = CfgNode({"VIEWING": 1.0, "FEEDING": 1.0, "SEGMENTATION": 0.01})

    cfg.SOLVER.OPTIMIZER = "SGD"  # or "Adam", "AdamW" or "Muon"
    cfg.SOLVER.BACKBONE_LR_FACTOR = 1.0
    cfg.SOLVER.GENERATOR_LR_FACTOR = 1.0  # for the discriminator too
    cfg.SOLVER.AVERAGE_SHARE = 0.0  # the final model is the mean of the weights over this last share of the steps
    cfg.SOLVER.FIXED_NORM_SHARE = 0.0  # for this last share of the steps, batch norm works as it does in prediction
    # With LR_SCHEDULER_NAME "WarmupPlateauLR", the rate falls by SOLVER.GAMMA when the mean training loss
    # of PATIENCE epochs in a row has set no record.
    cfg.SOLVER.PLATEAU = CfgNode({"EPOCH_STEPS": 100, "PATIENCE": 5})
    # Stages, each a mapping with NAME, SHARE, FREEZE, LOSSES, LR_FACTOR and CROP_SIZE (docs/training.md).
    cfg.SOLVER.STAGES = []

    cfg.TEST.OCCLUSION = False  # also score DATASETS.TEST under synthetic occlusion (docs/evaluation.md)


def default_config() -> CfgNode:
    """Detectron2's keys and rsd2's, each with its default."""
    cfg = get_cfg()
    _add_keys(cfg)
    return cfg


def load_config(path: str | Path, opts: Sequence[Any] = ()) -> CfgNode:
    """Load a config, and register rsd2's models and data sets.

    Args:
        path: a YAML file; one of the package's own, such as "Fusion/cpu.yaml"; or a model file, which gives the
            config that it was trained with and becomes MODEL.WEIGHTS. The paths in a model file are left out.
            The folder that it was trained on is still registered, as "folder_val" and so on, and is read only if
            your program asks for one of those sets. If it had an area, give DATASETS.FOLDER.AREA for that.
        opts: overrides, as KEY, value, KEY, value...
    """
    path = as_path("path", path)
    content = None if is_yaml(path) else read_model_file(path)
    cfg = model_config(content, path, opts) if content else yaml_config(path, opts)
    register_benchmarks()
    if content and not cfg.DATASETS.FOLDER.PATH:
        trained = trained_config(content, path)
        if cfg.DATASETS.FOLDER.AREA or not trained.DATASETS.FOLDER.AREA:  # with no area, its sets would be others
            trained.DATASETS.FOLDER.AREA = cfg.DATASETS.FOLDER.AREA
            register_config_folder(trained)
    else:
        register_config_folder(cfg)
    return cfg


def register_config_folder(cfg: CfgNode) -> None:
    """Register DATASETS.FOLDER, if it has a path, as "folder" and its splits. They are read on first use."""
    folder = cfg.DATASETS.FOLDER
    if folder.PATH:
        options = ReadOptions(folder.FORMAT, folder.ENCODING, folder.LABEL_FIELD, folder.AREA, folder.BLOCKS)
        register_lazily("folder", folder.PATH, options)


def is_yaml(path: Path) -> bool:
    """Whether a config is in a YAML file, and not in a model file."""
    return path.suffix.lower() in (".yaml", ".yml")


def yaml_config(path: Path, opts: Sequence[Any] = ()) -> CfgNode:
    """The config in a YAML file, which is trusted as a program would be. Registers no data set."""
    with _config_errors(path):
        stored = CfgNode(CfgNode.load_yaml_with_base(str(find_config(path)), allow_unsafe=False))
    return _finished(_merged(stored, path), path, opts)


def model_config(content: dict[str, Any], path: Path, opts: Sequence[Any] = (), *, labelled: bool = False) -> CfgNode:
    """The config in `content`, which was read from the model file `path`, less its paths. Registers no data set.

    With `labelled`, the model is to be trained or scored, so a warning names each folder that this may need.
    """
    cfg = trained_config(content, path)
    with _config_errors(path):
        if not re.fullmatch(r"[\w.-]*", cfg.MODEL.TIMM.NAME):  # timm would resolve "hf-hub:..." or "local-dir:..."
            raise FileError(path, f"its MODEL.TIMM.NAME, {cfg.MODEL.TIMM.NAME!r}, is not the name of a network")
    given = as_opts(opts)[::2]
    for key in PATH_KEYS:
        node, name = _locate(cfg, key)
        is_needed = (
            "DATASETS.FOLDER.PATH" in given if key == "DATASETS.FOLDER.AREA" else labelled and key in _PARTNER_KEYS
        )
        if is_needed and node[name] and key not in given:
            message = "%s was trained with %s %r. A path in a model file is never followed: give that key to use it"
            logger.warning(message, path, key, node[name])
        if key not in WEIGHT_KEYS or node[name] not in PACKAGED_WEIGHTS:
            node[name] = () if isinstance(node[name], tuple) else ""
    cfg.MODEL.WEIGHTS = str(path)
    cfg.MODEL.DEVICE = "cuda"  # the best that this machine has, wherever the model was trained
    return _finished(cfg, path, opts)


def open_config(path: Path, opts: Sequence[Any] = ()) -> tuple[CfgNode, dict[str, Any] | None]:
    """A config to train or score with, from YAML or a model file; and MODEL.WEIGHTS' content, if that was read."""
    if is_yaml(path):
        return yaml_config(path, opts), None
    content = read_model_file(path)
    cfg = model_config(content, path, opts, labelled=True)
    return cfg, content if str(path) == cfg.MODEL.WEIGHTS else None


def trained_config(content: dict[str, Any], path: Path) -> CfgNode:
    """The config that the model in `content`, read from `path`, was trained with. Follow none of its paths."""
    with _config_errors(path):
        return _merged(_parse(content["rsd2"]["config"]), path)


def _parse(text: str) -> CfgNode:
    values = yaml.safe_load(text)
    pending = [values]
    for _ in range(_MOST_VALUES):
        if not pending:
            return CfgNode(values)
        value = pending.pop()
        if isinstance(value, dict | list | tuple):
            pending.extend(value.values() if isinstance(value, dict) else value)
        if len(pending) > _MOST_VALUES:
            break
    raise ValueError(f"it has more than {_MOST_VALUES:,} values")


def find_config(path: Path) -> Path:
    """The file itself, or else the packaged config of that name."""
    package = Path(__file__).parent
    name = Path(*path.parts[1:]) if path.parts[0] == "configs" else path
    for candidate in (path, package / "configs" / name, package.parent / "configs" / name):  # wheel, then checkout
        if candidate.is_file():
            return candidate
    raise FileError(path, "no such config file")


def value_of(cfg: CfgNode, key: str) -> Any:
    """The value of a dotted key, such as "MODEL.WEIGHTS"."""
    node, name = _locate(cfg, key)
    return node[name]


def _locate(cfg: CfgNode, key: str) -> tuple[dict[str, Any], str]:
    """The node that would hold a dotted key, and the key's last part."""
    *parents, name = key.split(".")
    node = cfg
    for parent in parents:
        node = node[parent] if isinstance(node.get(parent), dict) else {}
    return node, name


def _merged(stored: CfgNode, source: Path) -> CfgNode:
    """The defaults, with a file's values over them."""
    cfg = default_config()
    with _config_errors(source):
        if (version := stored.get("RSD2_VERSION", CONFIG_VERSION)) > CONFIG_VERSION:
            raise FileError(source, f"config version {version} is newer than {CONFIG_VERSION}; upgrade rsd2")
        # yacs reads text as a Python literal where it can, and would refuse a folder or a column called 2024.
        for key in (*PATH_KEYS, "DATASETS.FOLDER.LABEL_FIELD", "DATASETS.FOLDER.ENCODING"):
            node, name = _locate(stored, key)
            if isinstance(node.get(name), str) and isinstance(value_of(cfg, key), str):
                node[name] = repr(node[name])
        cfg.merge_from_other_cfg(stored)
    return cfg


def _finished(cfg: CfgNode, source: Path, opts: Sequence[Any]) -> CfgNode:
    if not torch.cuda.is_available():
        cfg.MODEL.DEVICE = "cpu"
    _override(cfg, as_opts(opts))
    with _config_errors(source):
        _check(cfg)
    if cfg.MODEL.NMS.METHOD != "hard" and cfg.MODEL.ROI_HEADS.NAME == "StandardROIHeads":
        cfg.MODEL.ROI_HEADS.NAME = "SoftNMSROIHeads"
    return cfg


def _override(cfg: CfgNode, opts: Sequence[Any]) -> None:
    for key, value in zip(opts[::2], opts[1::2], strict=True):
        node, name = _locate(cfg, str(key))
        if name not in node:
            raise Rsd2Error(f"{key} is not a config key")
        if value is None and isinstance(node[name], int | float | list | tuple) and "WEIGHT_DECAY_" not in name:
            raise Rsd2Error(f"{key} cannot be None")  # which yacs takes for any key
        # yacs would refuse 1 for a float, and 2024 for the name of a folder.
        if isinstance(node[name], str):
            value = repr(str(value))
        elif isinstance(node[name], float) and str(value).lstrip("-").isdigit():
            value = float(value)
        with _config_errors(key):
            cfg.merge_from_list([key, value])


@contextmanager
def building_from_config() -> Iterator[None]:
    """Around code that builds a model or a solver, since Detectron2 and torch answer a wrong value with any error."""
    try:
        yield
    except Rsd2Error:
        raise
    except (AssertionError, LookupError, TypeError, ValueError, ZeroDivisionError) as error:
        raise Rsd2Error(f"nothing can be built from this config: {error!r}") from error


@contextmanager
def _config_errors(source: str | Path) -> Iterator[None]:
    try:
        yield
    except Rsd2Error:
        raise
    except Exception as error:  # YAML, yacs and Python's parser of literals have a dozen types between them
        raise FileError(source, f"bad config: {error}") from error


def _check(cfg: CfgNode) -> None:
    from rsd2.modeling.contract import check_scale  # not at the top, where its import would not be quiet

    if torch.device(cfg.MODEL.DEVICE).type == "cuda" and not torch.cuda.is_available():
        raise Rsd2Error(f"MODEL.DEVICE is {cfg.MODEL.DEVICE}, but torch finds no GPU")
    positive = {
        "INPUT.SCALE": cfg.INPUT.SCALE,
        "INPUT.SAMPLER.SIZE": cfg.INPUT.SAMPLER.SIZE,
        "INPUT.SAMPLER.SCALE_JITTER": cfg.INPUT.SAMPLER.SCALE_JITTER,
        "SOLVER.IMS_PER_BATCH": cfg.SOLVER.IMS_PER_BATCH,
        "SOLVER.MAX_ITER": cfg.SOLVER.MAX_ITER,
        "SOLVER.CHECKPOINT_PERIOD": cfg.SOLVER.CHECKPOINT_PERIOD,
    }
    for key, value in positive.items():
        if not value > 0:
            raise Rsd2Error(f"{key} must be above 0, but is {value}")
    require_choice("MODEL.NMS.METHOD", cfg.MODEL.NMS.METHOD, ("hard", "gaussian", "linear"))
    check_scale(cfg)
