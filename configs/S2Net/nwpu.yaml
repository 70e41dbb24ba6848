# The network and schedule of Lei et al. 2019, for a GPU. The defaults of MODEL.S2NET are the paper's.
_BASE_: ../Base.yaml
MODEL:
  META_ARCHITECTURE: S2Net
  ROI_HEADS:
    NUM_CLASSES: 3  # of the chips; the mask itself is binary
DATASETS:
  TRAIN: [nwpu_vhr10_chips_trainval]
  TEST: [nwpu_vhr10_chips_test]
INPUT:
  LOW_RES:
    FACTOR: 4
  MASKS:
    SOURCE: labels
  SAMPLER:
    SIZE: 96
    SCALE_JITTER: 1.0  # resampling would blur the truth
    FLIP: True
    ROTATION_STEP: 90.0
SOLVER:
  OPTIMIZER: Adam
  BASE_LR: 0.0001
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 64
  WARMUP_ITERS: 0
  MAX_ITER: 40000  # the paper does not say
  STEPS: []
OUTPUT_DIR: output/S2Net/nwpu
