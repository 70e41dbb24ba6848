# The paper's network C: the saliency branch, but no fusion.
_BASE_: cpu.yaml
MODEL:
  RECNN:
    FUSION: False
SOLVER:
  STAGES: []
OUTPUT_DIR: output/RECNN/cpu_c
