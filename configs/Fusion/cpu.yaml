# The paper's design at a size for two cores: EfficientNet-Lite0, a narrow head, and a loss that learns sooner.
_BASE_: Base-Fusion.yaml
MODEL:
  PIXEL_MEAN: [127.0, 127.0, 127.0]
  PIXEL_STD: [128.0, 128.0, 128.0]
  BACKBONE:
    WEIGHTS: timm/tf_efficientnet_lite0.in1k
  TIMM:
    NAME: tf_efficientnet_lite0
    FREEZE_STRIDE: 4
  FUSION:
    WIDTHS: [64, 96, 128]
    EXPANSION: 1
    NUM_CONVS: 5
    DILATION: 3
    ANCHORS: [[40, 40], [64, 64], [112, 112]]
    LOSS: quality
  NMS:
    VOTE_IOU: 0.6
  ROI_HEADS:
    NUM_CLASSES: 10
DATASETS:
  TRAIN: [nwpu_vhr10_trainval]
  TEST: [nwpu_vhr10_test]
INPUT:
  SCALE: 0.75
  SAMPLER:
    SIZE: 256
    SCALE_JITTER: 1.5
    ROTATION_STEP: 90.0
    COLOR_JITTER: 0.2
SOLVER:
  OPTIMIZER: AdamW
  BASE_LR: 0.002
  BACKBONE_LR_FACTOR: 0.4
  WEIGHT_DECAY: 0.05
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 50
  MAX_ITER: 2400
  CHECKPOINT_PERIOD: 200
  CLIP_GRADIENTS:
    ENABLED: True
    CLIP_TYPE: norm
    CLIP_VALUE: 10.0
OUTPUT_DIR: output/Fusion/cpu
