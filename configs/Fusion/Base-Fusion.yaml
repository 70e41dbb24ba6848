# The detector and schedule of Zhuang et al. 2019. The defaults of MODEL.FUSION are the paper's.
_BASE_: ../Base.yaml
MODEL:
  META_ARCHITECTURE: FusionDetector
  PIXEL_MEAN: [123.675, 116.28, 103.53]  # as timm's Darknet-53 weights expect
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE:
    NAME: build_timm_backbone
    WEIGHTS: timm/darknet53.c2ns_in1k
  TIMM:
    NAME: darknet53
  NMS:
    METHOD: gaussian
    SIGMA: 0.5
  ROI_HEADS:
    NMS_THRESH_TEST: 0.45
INPUT:
  SAMPLER:
    SIZE: 416
    FLIP: True
    ROTATION_STEP: 0.0
SOLVER:
  OPTIMIZER: Adam
  BASE_LR: 0.001
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 8
  LR_SCHEDULER_NAME: WarmupPlateauLR
  GAMMA: 0.1
  WARMUP_ITERS: 100
  PLATEAU:
    PATIENCE: 5
