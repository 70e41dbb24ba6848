# Seg-8: the segmenter alone, on the bicubic image.
_BASE_: cpu.yaml
MODEL:
  S2NET:
    NETWORK: seg8
OUTPUT_DIR: output/S2Net/seg8
