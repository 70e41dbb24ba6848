# The paper's network A: neither the saliency branch nor fusion.
_BASE_: cpu.yaml
MODEL:
  RECNN:
    FUSION: False
    SALIENCY_WEIGHT: 0.0
INPUT:
  MASKS:
    SOURCE: none
SOLVER:
  STAGES: []
OUTPUT_DIR: output/RECNN/cpu_a
