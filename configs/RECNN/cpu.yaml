# RECNN at a size for two cores: EfficientNet-Lite0, four maps from stride 8, and narrow modules.
_BASE_: Base-RECNN.yaml
MODEL:
  PIXEL_MEAN: [127.0, 127.0, 127.0]
  PIXEL_STD: [128.0, 128.0, 128.0]
  BACKBONE:
    NAME: build_timm_backbone
    WEIGHTS: timm/tf_efficientnet_lite0.in1k
  TIMM:
    FREEZE_STRIDE: 4
  SSD:
    IN_FEATURES: [s8, s16, s32]
    FEATURE_LENGTH: 5.0
    EXTRA_WIDTHS: [128]
    SIZES: [24.0, 46.0, 90.0, 170.0, 280.0]
    ASPECT_RATIOS: [[2], [2], [2], [2]]
  RECNN:
    FUSION_WIDTH: 64
    PREDICTION_WIDTH: 64
    DECODER_WIDTHS: [[32], [16]]
DATASETS:
  TRAIN: [nwpu_vhr10_trainval]
INPUT:
  SCALE: 0.75
  SAMPLER:
    SIZE: 256
SOLVER:
  OPTIMIZER: AdamW
  BASE_LR: 0.002
  BACKBONE_LR_FACTOR: 0.4
  WEIGHT_DECAY: 0.05
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 50
  MAX_ITER: 1500
  STEPS: []
  CHECKPOINT_PERIOD: 200
  CLIP_GRADIENTS:
    ENABLED: True
    CLIP_TYPE: norm
    CLIP_VALUE: 10.0
  STAGES:
    - {NAME: base, SHARE: 15, FREEZE: [fusion], LOSSES: [loss_loc, loss_cls, loss_saliency]}
    - {NAME: fusion, SHARE: 10, FREEZE: [backbone, extras, predictors, branch], LOSSES: [loss_fused_loc, loss_fused_cls]}
    - {NAME: all, SHARE: 75}
OUTPUT_DIR: output/RECNN/cpu
