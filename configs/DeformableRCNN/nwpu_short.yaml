# The paper's network, weights and optimizer, in about half an hour on one core: small crops, few proposals, a higher rate.
_BASE_: nwpu.yaml
MODEL:
  RPN:
    PRE_NMS_TOPK_TRAIN: 1000
    POST_NMS_TOPK_TRAIN: 300
DATASETS:
  TEST: [nwpu_vhr10_val]
INPUT:
  MIN_SIZE_TEST: 0
  SAMPLER:
    RESIZE: False
    SIZE: 256
    BACKGROUND: 0.15
SOLVER:
  BASE_LR: 0.004
  WARMUP_ITERS: 50
  MAX_ITER: 2400
  STEPS: [1800]
  CHECKPOINT_PERIOD: 300
  CLIP_GRADIENTS:
    ENABLED: True
    CLIP_TYPE: norm
    CLIP_VALUE: 10.0
OUTPUT_DIR: output/DeformableRCNN/nwpu_short
