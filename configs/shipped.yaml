# This trains projects/Fusion/nwpu.pth, from which the shipped model starts. It has larger and more varied crops than
# its base, and more steps.
_BASE_: Fusion/tuned.yaml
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
