# cpu.yaml, with the branch on the map that finds small objects, and every part trained from the first step.
_BASE_: cpu.yaml
MODEL:
  RECNN:
    SALIENCY_FEATURE: s8
    SALIENCY_WEIGHT: 2.0  # its gradient there is then about a tenth of the detector's
    DECODER_WIDTHS: [[16]]
    PREDICTION_WIDTH: 128
DATASETS:
  TRAIN: [nwpu_vhr10_train]
SOLVER:
  OPTIMIZER: Muon
  BASE_LR: 0.005
  BFLOAT16: True
  FIXED_NORM_SHARE: 0.4
  MAX_ITER: 1800
  STAGES: []
OUTPUT_DIR: output/RECNN/cpu_joint
