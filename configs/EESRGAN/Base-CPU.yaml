# A small EESRGAN before a detector on EfficientNet-Lite0, for NWPU VHR-10 at half size.
_BASE_: Base-EESRGAN.yaml
MODEL:
  PIXEL_MEAN: [127.0, 127.0, 127.0]
  PIXEL_STD: [128.0, 128.0, 128.0]
  BACKBONE:
    NAME: build_timm_backbone
    WEIGHTS: timm/tf_efficientnet_lite0.in1k
  TIMM:
    FREEZE_STRIDE: 4
  SR:
    WIDTH: 16
    BLOCKS: 2
    EDGE_WIDTH: 8
    EDGE_BLOCKS: 1
    RESIDUAL: True
    DISCRIMINATOR_WIDTH: 8
    PERCEPTUAL:  # Lite0's features, in place of the paper's VGG19
      NETWORK: lite0
      WEIGHTS: timm/tf_efficientnet_lite0.in1k
    LOSS:
      PERCEPTUAL: 0.01
      CONTENT: 1.0
  ROI_HEADS:
    NUM_CLASSES: 10
DATASETS:
  TRAIN: [nwpu_vhr10_half_trainval]
  TEST: [nwpu_vhr10_half_test]
INPUT:
  SAMPLER:
    SIZE: 128
SOLVER:
  OPTIMIZER: AdamW
  BASE_LR: 0.002
  BACKBONE_LR_FACTOR: 0.4
  GENERATOR_LR_FACTOR: 0.2
  WEIGHT_DECAY: 0.05
  IMS_PER_BATCH: 8
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 30
  CHECKPOINT_PERIOD: 500
  CLIP_GRADIENTS:
    ENABLED: True
    CLIP_TYPE: norm
    CLIP_VALUE: 10.0
TEST:
  EVAL_PERIOD: 0
