# The last of the three runs that make the shipped model. Its card, rsd2/models/README.md, gives the reasons.
_BASE_: general_middle.yaml
MODEL:
  WEIGHTS: output/general_middle/model_final.pth
  NMS:
    CORE: 0.5
DATASETS:
  TRAIN: [general_train, general_rows]
INPUT:
  ENLARGED_PIXEL_SIZES: [0.3, 0.6]
  SAMPLER:
    DISTANT: 0.3
    SCOUTED: 0.12
  DAMAGE:
    MARKINGS: 0.15
SOLVER:
  BASE_LR: 0.001
  MAX_ITER: 2000
  FIXED_NORM_SHARE: 1.0
SEED: 2
OUTPUT_DIR: output/general
