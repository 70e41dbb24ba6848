# The paper's network B: fusion, but no saliency branch.
_BASE_: nwpu.yaml
MODEL:
  RECNN:
    SALIENCY_WEIGHT: 0.0
INPUT:
  MASKS:
    SOURCE: none
OUTPUT_DIR: output/RECNN/nwpu_b
