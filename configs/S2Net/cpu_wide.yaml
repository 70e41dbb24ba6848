# cpu.yaml at the paper's widths. A step costs more, so it takes fewer, on smaller crops, with an optimizer that learns sooner.
_BASE_: cpu.yaml
MODEL:
  S2NET:
    WIDTH: 64
    SEGMENTER_WIDTH: 64
INPUT:
  SAMPLER:
    SIZE: 64
SOLVER:
  OPTIMIZER: Muon
  BASE_LR: 0.003
  IMS_PER_BATCH: 4
  FIXED_NORM_SHARE: 0.2
  MAX_ITER: 1100
OUTPUT_DIR: output/S2Net/cpu_wide
