# SR-9: the trunk and the viewing branch alone.
_BASE_: cpu.yaml
MODEL:
  S2NET:
    NETWORK: sr9
OUTPUT_DIR: output/S2Net/sr9
