# The paper's network A: neither the saliency branch nor fusion.
_BASE_: nwpu.yaml
MODEL:
  RECNN:
    FUSION: False
    SALIENCY_WEIGHT: 0.0
INPUT:
  MASKS:
    SOURCE: none
SOLVER:
  STAGES: []
  MAX_ITER: 30000
  STEPS: [10000, 20000]
OUTPUT_DIR: output/RECNN/nwpu_a
