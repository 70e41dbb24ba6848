# SRCNN.
_BASE_: cpu.yaml
MODEL:
  S2NET:
    NETWORK: srcnn
OUTPUT_DIR: output/S2Net/srcnn
