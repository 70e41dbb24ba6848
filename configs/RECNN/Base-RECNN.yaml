# The network and the three phases of Lei et al. 2020, for a GPU. The defaults of MODEL.RECNN are the paper's, or DSSD's.
_BASE_: ../Base.yaml
MODEL:
  META_ARCHITECTURE: RECNN
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE:
    NAME: build_truncated_vgg16_backbone
    WEIGHTS: timm/vgg16.tv_in1k
  SSD:
    IN_FEATURES: [s16]
    EXTRA_WIDTHS: [512, 512, 512, 256, 256]
    SIZES: [28.0, 56.0, 104.0, 180.0, 280.0, 400.0, 520.0]
  ROI_HEADS:
    NUM_CLASSES: 10
    NMS_THRESH_TEST: 0.45
DATASETS:
  TRAIN: [nwpu_vhr10_train]
  TEST: [nwpu_vhr10_test]
INPUT:
  MASKS:
    SOURCE: saliency
  SAMPLER:
    SIZE: 512
    ROTATION_STEP: 10.0
    COLOR_JITTER: 0.2
    HUE_JITTER: 18.0
SOLVER:
  BASE_LR: 0.0001
  MOMENTUM: 0.9
  WEIGHT_DECAY: 0.0005
  IMS_PER_BATCH: 8
  WARMUP_ITERS: 0
  # The paper gives the steps between decays, but not the length of a phase. Each has two decays here.
  MAX_ITER: 69000
  STEPS: [10000, 20000, 40000, 50000, 63000, 66000]
  STAGES:
    - {NAME: base, SHARE: 30, FREEZE: [fusion], LOSSES: [loss_loc, loss_cls, loss_saliency]}
    - {NAME: fusion, SHARE: 30, FREEZE: [backbone, extras, predictors, branch], LOSSES: [loss_fused_loc, loss_fused_cls]}
    - {NAME: all, SHARE: 9}
