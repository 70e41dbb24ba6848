# The second of the three runs that make the shipped model.
_BASE_: general_start.yaml
MODEL:
  WEIGHTS: output/general_start/model_final.pth
  CLOSER_THRESHOLD: 0.05
  AGREEMENT: 0.35
  FUSION:
    UNLABELLED_WEIGHT: 0.3
SOLVER:
  BASE_LR: 0.0015
  MAX_ITER: 3000
SEED: 1
OUTPUT_DIR: output/general_middle
