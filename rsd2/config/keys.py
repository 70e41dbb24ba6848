"""Define every config key that rsd2 adds to Detectron2's, with its default and its meaning."""

from detectron2.config import CfgNode

from rsd2.config.migrations import CONFIG_VERSION


def add_keys(cfg: CfgNode) -> None:
    """Add them to `cfg`, and leave Detectron2's own as they are."""
    cfg.RSD2_VERSION = CONFIG_VERSION

    # Scored every TEST.EVAL_PERIOD steps to choose model_best.pth. Empty: DATASETS.TEST.
    cfg.DATASETS.VAL = ()
    # Train on a seeded choice of images with about this many objects. 0: on all.
    cfg.DATASETS.MAX_OBJECTS = 0
    # A folder to register as folder, folder_train, folder_val and folder_test, and how to read it (docs/data.md).
    cfg.DATASETS.FOLDER = CfgNode({"PATH": "", "FORMAT": "", "ENCODING": "", "LABEL_FIELD": ""})
    cfg.DATASETS.FOLDER.AREA = ""  # FILE or FILE:LAYER, of the polygons to which training and scoring are limited
    # How val is held out. "ground": images that share ground stay on one side, and one scene is cut into blocks.
    # "images": likewise, but no scene is cut. "names": exact shares by a hash of the names, as for published sets.
    # "names or blocks": likewise, but one scene is cut.
    cfg.DATASETS.FOLDER.SPLIT = "ground"
    # Whether labels are read literally: `Car` and `car` are then two classes, and a study area beside them is not used.
    cfg.DATASETS.FOLDER.LITERAL = False
    cfg.DATASETS.FOLDER.LABELS = ""  # a label file that lies apart from the folder's images
    # Further folders, which join it. Each is labelled only for its own classes (docs/data.md).
    cfg.DATASETS.FOLDER.MORE_PATHS = ()
    # Pairs of [class, new name]. A class is given as NAME, or for one folder alone as FOLDER:NAME.
    cfg.DATASETS.FOLDER.RENAME = []
    # Classes, given likewise, that are labelled only in the images that have one. The others may show them too.
    cfg.DATASETS.FOLDER.SPARSE_CLASSES = []
    # Pairs of [class, side in pixels], by the classes' new names: its objects have labels from that size up. With 0
    # they all have, so a folder with no label of that class shows none.
    cfg.DATASETS.FOLDER.LABELLED_FROM = []

    # Bands to read, from 1. Empty: red, green, blue, then the rest. MODEL.PIXEL_MEAN's length gives their number.
    cfg.INPUT.BANDS = []
    # Whether the bands' descriptions and wavelengths tell their colours. Otherwise only GDAL's own marks do.
    cfg.INPUT.BANDS_BY_NAME = True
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
    # For a model of many resolutions, which has no PIXEL_SIZE: a scene with finer pixels is reduced to these. 0: none.
    cfg.INPUT.FINEST_PIXEL_SIZE = 0.0
    # Likewise, a scene with pixels between these two sizes is enlarged to the first. Empty: none is.
    cfg.INPUT.ENLARGED_PIXEL_SIZES = []
    # The side in pixels, before INPUT.SCALE, of the object that a point label marks. 0: judged by the points' spacing.
    cfg.INPUT.POINT_SIDE = 0.0

    # CoarseToFineDetector sees an image at INPUT.SCALE, and at LEVELS - 1 coarser scales, each STEP times the last.
    # A level detects the objects whose side is within SIDES, in network pixels.
    cfg.INPUT.PYRAMID = CfgNode({"LEVELS": 1, "STEP": 3, "SIDES": [28.0, 100.0]})

    # For super-resolution, labelled images are the high-resolution truth, and the model sees them reduced.
    cfg.INPUT.LOW_RES = CfgNode()
    cfg.INPUT.LOW_RES.FACTOR = 1  # 1: the model sees them as they are
    cfg.INPUT.LOW_RES.FOLDER = ""  # your own low-resolution images, of the same names. Empty: made by bicubic
    cfg.INPUT.LOW_RES.BLUR = 0.0  # before reducing: a Gaussian of up to this sigma, in pixels
    cfg.INPUT.LOW_RES.NOISE = 0.0  # after: Gaussian noise of up to this sigma, of 255
    cfg.INPUT.LOW_RES.JPEG_QUALITY = 100  # last: JPEG of at least this quality. 100: none

    cfg.INPUT.SAMPLER = CfgNode()
    cfg.INPUT.SAMPLER.SIZE = 256  # side of a training crop, in network pixels
    # Whether each image is first resized as Detectron2's predictor will, by INPUT.MIN_SIZE_TEST and MAX_SIZE_TEST.
    cfg.INPUT.SAMPLER.RESIZE = False
    cfg.INPUT.SAMPLER.BACKGROUND = 0.15  # share of crops placed anywhere, and not near an object
    # The share of crops at the model's recent false positives grows from 0 to this. BACKGROUND is of the rest.
    cfg.INPUT.SAMPLER.HARD = 0.0
    # Likewise, at the worst false positives that a search of all the ground finds. For long runs: it slows each step.
    cfg.INPUT.SAMPLER.SCOUTED = 0.0
    cfg.INPUT.SAMPLER.CONTEXT = (
        False  # show the ground beyond a labelled area, and learn nothing there. Else it is blanked
    )
    cfg.INPUT.SAMPLER.SCALE_JITTER = 1.3  # the scale varies by up to this factor, either way
    cfg.INPUT.SAMPLER.ASPECT_JITTER = 1.0  # and so does the ratio of the scale along x to that along y
    cfg.INPUT.SAMPLER.DISTANT = 0.0  # share of crops cut at up to a third of the scale, as if the pixels were larger
    cfg.INPUT.SAMPLER.FLIP = True
    cfg.INPUT.SAMPLER.ROTATION_STEP = 90.0  # degrees; 0 is any angle, and 360 none
    # Share of crops turned by any angle, where all objects in reach have outlines, which give exact boxes.
    cfg.INPUT.SAMPLER.FREE_TURNS = 0.0
    cfg.INPUT.SAMPLER.COLOR_JITTER = 0.0  # brightness, contrast and saturation vary by up to this share
    cfg.INPUT.SAMPLER.HUE_JITTER = 0.0  # degrees, for three bands

    # Random Covering: each object's chance of it; then ranges for the rectangle's share of the box, its height over
    # its width, and the share of noise in its pixels.
    cfg.INPUT.COVERING = CfgNode({"PROBABILITY": 0.0, "AREA": [0.02, 0.4], "ASPECT": [0.3, 3.3], "WEIGHT": [0.5, 1.0]})
    cfg.INPUT.COVERING.GRAIN = 1  # pixels to a side of each square of noise. 1: the paper's
    cfg.INPUT.COVERING.OUTSIDE = False  # a control for experiments: the same noise, but away from the objects

    # For a model that must cope with worse imagery than its own: the share of crops that are made GREY, and of those
    # that are made COARSE. These are reduced by up to COARSEST, saved at JPEG_QUALITY or better, and enlarged again.
    cfg.INPUT.DAMAGE = CfgNode({"GREY": 0.0, "COARSE": 0.0, "COARSEST": 3.0, "JPEG_QUALITY": 100})
    cfg.INPUT.DAMAGE.MARKINGS = 0.0  # share of crops that get lettering or painted marks on their background

    # A target for each pixel, as RECNN and S2Net need. SOURCE is "none"; "saliency", computed from each image;
    # "boxes", drawn from the labels; "folder", your own maps in FOLDER, named as the images and of any size; or
    # "labels", each record's sem_seg_file_name.
    cfg.INPUT.MASKS = CfgNode({"SOURCE": "none", "FOLDER": ""})

    # In the order of the model's outputs. Training fills them in.
    cfg.MODEL.CLASS_NAMES = []
    # What CoarseToFineDetector finds: "upright" boxes, "oriented" boxes, or a "point" or an "outline" for each object.
    cfg.MODEL.GEOMETRY = "upright"
    # For each class, the score from which `predict` keeps a detection. Training chooses them on DATASETS.VAL.
    cfg.MODEL.THRESHOLDS = []
    # Whether ONNX Runtime may compute in INT8, on a CPU that gains by it. Training then tries that on DATASETS.VAL.
    # If it costs under half a point, it fills in each hidden map's [name, least, largest], and INT8's own thresholds.
    cfg.MODEL.INT8 = CfgNode({"ENABLED": True, "RANGES": [], "THRESHOLDS": []})
    # For each class, the [least, largest] root of a box's area in metres. Where a scene's pixel size is known,
    # `predict` leaves out what is beyond them, unless it is given a scale. Empty: no limits.
    cfg.MODEL.GROUND_SIDES = []
    # For each class, the largest pixels in metres in which it is counted, or 0 for any. Training fills them in.
    cfg.MODEL.COARSEST_PIXEL_SIZES = []
    # For the backbone alone, used when MODEL.WEIGHTS is empty: a name on the model hub, such as
    # "timm/resnet18.tv_in1k", or a file or a folder. The network and the pixels' normalisation follow a name.
    cfg.MODEL.BACKBONE.WEIGHTS = ""

    cfg.MODEL.TIMM = CfgNode()
    cfg.MODEL.TIMM.NAME = "tf_efficientnet_lite0"
    cfg.MODEL.TIMM.OUT_FEATURES = ["s8", "s16", "s32"]  # named by stride
    cfg.MODEL.TIMM.FREEZE_STRIDE = 0  # layers up to this stride stay as they were loaded
    cfg.MODEL.TIMM.TRIM = False  # leave out the stages beyond OUT_FEATURES, which would only cost time and room
    cfg.MODEL.TIMM.SKIP = []  # names of residual blocks to leave out, such as "layer1.1"

    # For build_deformable_backbone: another backbone's builder, and how many of its last stages are deformable.
    cfg.MODEL.DEFORMABLE = CfgNode({"BACKBONE": "build_resnet_backbone", "STAGES": 1})
    # Its transfer connection blocks: their inputs, fine to coarse (empty: no blocks), and whether they have batch norm.
    cfg.MODEL.TCB = CfgNode({"IN_FEATURES": [], "WIDTH": 256, "NORM": False})

    cfg.MODEL.NMS = CfgNode()
    cfg.MODEL.NMS.METHOD = "hard"  # or "gaussian" or "linear"; MODEL.ROI_HEADS.NMS_THRESH_TEST is the IoU gate
    cfg.MODEL.NMS.SIGMA = 0.5
    # Boxes are compared at this share of their sides. Below 1, neighbours in a slanting row overlap less, while two
    # boxes about one centre overlap as much.
    cfg.MODEL.NMS.CORE = 1.0
    cfg.MODEL.NMS.VOTE_IOU = 0.0  # each box becomes the weighted mean of the candidates with this IoU or more. 0: off

    cfg.MODEL.FUSION = CfgNode()
    cfg.MODEL.FUSION.IN_FEATURES = ["s8", "s16", "s32"]  # fine to coarse
    cfg.MODEL.FUSION.WIDTHS = [128, 256, 512]  # of each scale's 1x1 convolutions
    cfg.MODEL.FUSION.EXPANSION = 2  # the 3x3 convolutions are this many times as wide
    cfg.MODEL.FUSION.NUM_CONVS = 7  # per scale, the predictor included; odd
    cfg.MODEL.FUSION.DILATION = 1  # of the finest scale's 3x3 convolutions, but the last
    cfg.MODEL.FUSION.COARSE_DILATION = 1  # of all those of the other scales, which then see more ground for no cost
    # [width, height] in network pixels, small to large, shared out evenly among the scales. These are the paper's.
    cfg.MODEL.FUSION.ANCHORS = [
        [11, 26], [19, 21], [21, 36], [30, 63], [41, 28], [50, 59], [55, 105], [98, 58], [117, 182]
    ]  # fmt: skip
    # "paper": its box coding, one anchor for each object, and equations 6 to 9. "quality": every cell in an object's
    # middle gives its distances to the edges, under quality focal and GIoU losses; it needs just one anchor a scale.
    cfg.MODEL.FUSION.LOSS = "paper"
    # How much an object of a class that its image has no labels for still counts as a false positive, from 0 to 1.
    cfg.MODEL.FUSION.UNLABELLED_WEIGHT = 0.0
    cfg.MODEL.FUSION.TEST_FLIPS = False  # in eval mode, average over the image's four flips, at four times the cost
    # In eval mode, the image is resized by each of these, after INPUT.SCALE, and all their boxes go into one NMS.
    cfg.MODEL.FUSION.TEST_SCALES = [1.0]

    # CoarseToFineDetector's network has the fusion head, and so reads MODEL.FUSION too, but for LOSS and TEST_FLIPS.
    # A cell gives its box as distances to the "edges", or as offsets from "anchors", which learn more slowly.
    cfg.MODEL.BOX_CODING = "edges"
    # It learns no oriented box that is more times as long as wide, and traces a thinner object within it. 0: no limit.
    cfg.MODEL.MOST_ASPECT = 0.0
    cfg.MODEL.BOX_WEIGHT = 1.0  # multiplies its loss of boxes
    # It skips the ground where the probability of a small object is under this. 0: it looks closely everywhere.
    cfg.MODEL.CLOSER_THRESHOLD = 0.04
    cfg.MODEL.CLOSER_MARGIN = 16  # network pixels that it sees around the rest
    cfg.MODEL.CLOSER_STRIP = 0  # small windows of that ground run side by side, in strips of up to so many pixels
    # The finest level's scores are multiplied by that probability to this power, since it comes of a wider view.
    cfg.MODEL.CONTEXT_POWER = 0.0
    # With several MODEL.FUSION.TEST_SCALES, a detection that only one of them has loses this share of its score.
    cfg.MODEL.AGREEMENT = 0.0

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
    cfg.MODEL.RECNN.SALIENCY_FEATURE = ""  # the one of MODEL.SSD.IN_FEATURES that the branch reads. Empty: the last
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
    # Whether a detector that a stage has frozen still runs, so that its losses train the generator.
    cfg.MODEL.SR.FROZEN_DETECTOR_TEACHES = False
    cfg.MODEL.SR.BFLOAT16 = False  # train the generator in bfloat16, on a CPU that has instructions for it
    cfg.MODEL.SR.LOSS = CfgNode({"PERCEPTUAL": 1.0, "ADVERSARIAL": 0.001, "CONTENT": 0.01, "IMAGE": 5.0, "EDGE": 5.0})
    # "vgg19", "vgg16", "resnet18" or "lite0", with weights as for the backbone.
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
    # Mixed precision on a CPU that has instructions for bfloat16, as SOLVER.AMP is on a GPU. Others keep to float32.
    cfg.SOLVER.BFLOAT16 = False
    # A run with a deadline takes at most so many steps for each labelled object, or 600 if that is more. 0: no limit.
    cfg.SOLVER.STEPS_PER_OBJECT = 0
    cfg.SOLVER.BACKBONE_LR_FACTOR = 1.0
    cfg.SOLVER.GENERATOR_LR_FACTOR = 1.0  # for the discriminator too
    cfg.SOLVER.AVERAGE_SHARE = 0.0  # the final model is the mean of the weights over this last share of the steps
    cfg.SOLVER.FIXED_NORM_SHARE = 0.0  # for this last share of the steps, batch norm works as it does in prediction
    cfg.SOLVER.UNTURNED_SHARE = 0.0  # for this last share of the steps, crops are neither flipped nor turned
    # With LR_SCHEDULER_NAME "WarmupPlateauLR", the rate falls by SOLVER.GAMMA when the mean training loss
    # of PATIENCE epochs in a row has set no record.
    cfg.SOLVER.PLATEAU = CfgNode({"EPOCH_STEPS": 100, "PATIENCE": 5})
    # Stages, each a mapping with NAME, SHARE, FREEZE, LOSSES, LR_FACTOR, CROP_SIZE and LEVELS.
    cfg.SOLVER.STAGES = []

    cfg.TEST.OVERLAP = 160  # between a scene's tiles, in network pixels
    # Points are paired with labels this near: pixels, or a length such as "6m". Empty: judged by the labels.
    cfg.TEST.RADIUS = ""
    cfg.TEST.OCCLUSION = False  # also score DATASETS.TEST under synthetic occlusion (docs/evaluation.md)
    cfg.TEST.OCCLUSION_LEVELS = [20, 40, 60]  # how much of an object is hidden, in percent
