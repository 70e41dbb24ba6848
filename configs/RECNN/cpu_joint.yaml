# cpu.yaml, with the branch on the map that finds small objects, and every part trained from the first step.
_BASE_: cpu.yaml
MODEL:
  RECNN:
    SALIENCY_FEATURE: s8
    SALIENCY_WEIGHT: 2.0  # its gradient there is then about a tenth of the detector's
    DECODER_WIDTHS: [[16]]
DATASETS:
  TRAIN: [nwpu_vhr10_train]
SOLVER:
  MAX_ITER: 1200
  STAGES: []
OUTPUT_DIR: output/RECNN/cpu_joint
