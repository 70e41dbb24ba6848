# rsd2/models/nwpu.pth, from which general.yaml starts: the fusion detector of default.yaml, trained for longer on
# larger and more varied crops. It was the shipped model of rsd2 0.1, and keeps its name for the configs that build on it.
_BASE_: default.yaml
DATASETS:
  TRAIN: [nwpu_vhr10_outlined_trainval]
INPUT:
  SAMPLER:
    SIZE: 320
    BACKGROUND: 0.25
    ROTATION_STEP: 0.0
    HUE_JITTER: 10.0
SOLVER:
  MAX_ITER: 6000
OUTPUT_DIR: output/shipped
