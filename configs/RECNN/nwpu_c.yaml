# The paper's network C: the saliency branch, but no fusion.
_BASE_: nwpu.yaml
MODEL:
  RECNN:
    FUSION: False
SOLVER:
  STAGES: []
  MAX_ITER: 30000
  STEPS: [10000, 20000]
OUTPUT_DIR: output/RECNN/nwpu_c
