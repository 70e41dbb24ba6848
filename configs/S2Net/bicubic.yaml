# Bicubic enlargement, with nothing to train.
_BASE_: cpu.yaml
MODEL:
  S2NET:
    NETWORK: bicubic
OUTPUT_DIR: output/S2Net/bicubic
