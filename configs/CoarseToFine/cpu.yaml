# What `rsd2 train` starts from. It fits the scale, the levels, the crops and the overlap to the data.
# projects/CoarseToFine/README.md gives the reasons for these settings.
_BASE_: ../Fusion/tuned.yaml
MODEL:
  META_ARCHITECTURE: CoarseToFineDetector
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE:
    WEIGHTS: timm/resnet18.tv_in1k
  TIMM:
    NAME: resnet18
    OUT_FEATURES: [s4, s8]
    FREEZE_STRIDE: 2
    TRIM: True
    SKIP: [layer1.1]
  FUSION:
    IN_FEATURES: [s4, s8]
    WIDTHS: [32, 64]
    COARSE_DILATION: 2
    ANCHORS: [[24, 24], [48, 48]]
    TEST_SCALES: [1.15]
  BOX_WEIGHT: 2.0
  CLOSER_MARGIN: 10
  CLOSER_STRIP: 2048
  CONTEXT_POWER: 0.12
  ROI_HEADS:
    SCORE_THRESH_TEST: 0.03
INPUT:
  PYRAMID:
    LEVELS: 3
    SIDES: [20.0, 64.0]
  SAMPLER:
    SIZE: 88
    BACKGROUND: 0.16
    HARD: 0.3
    SCALE_JITTER: 1.35
SOLVER:
  IMS_PER_BATCH: 20
  BASE_LR: 0.004
  BACKBONE_LR_FACTOR: 0.5
  BFLOAT16: True
  UNTURNED_SHARE: 0.25
  MAX_ITER: 3000
  STEPS_PER_OBJECT: 6
TEST:
  DETECTIONS_PER_IMAGE: 1000000  # a tile is large, and a limit that it reached would spoil the count
OUTPUT_DIR: output/CoarseToFine/cpu
