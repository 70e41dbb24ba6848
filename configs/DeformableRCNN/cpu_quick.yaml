# cpu.yaml for experiments: it trains in minutes on one core, and leaves the val split out of training.
_BASE_: cpu.yaml
DATASETS:
  TRAIN: [nwpu_vhr10_train]
INPUT:
  SAMPLER:
    SIZE: 192
SOLVER:
  OPTIMIZER: Muon
  BASE_LR: 0.004
  BFLOAT16: True
  FIXED_NORM_SHARE: 0.4
  MAX_ITER: 1200
OUTPUT_DIR: output/DeformableRCNN/cpu_quick
