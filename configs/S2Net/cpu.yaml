# S²Net at a size for two cores: narrower, and learning a correction to bicubic.
_BASE_: nwpu.yaml
MODEL:
  S2NET:
    WIDTH: 16
    SEGMENTER_WIDTH: 32
    RESIDUAL: True
INPUT:
  SAMPLER:
    COLOR_JITTER: 0.2
SOLVER:
  BASE_LR: 0.002
  IMS_PER_BATCH: 8
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 50
  MAX_ITER: 2000
  CHECKPOINT_PERIOD: 500
OUTPUT_DIR: output/S2Net/cpu
