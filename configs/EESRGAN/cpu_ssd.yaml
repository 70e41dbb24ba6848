# The small EESRGAN before SSD.
_BASE_: cpu_fusion.yaml
MODEL:
  SR:
    DETECTOR: SSD
  SSD:
    IN_FEATURES: [s8, s16, s32]
    FEATURE_LENGTH: 5.0
    EXTRA_WIDTHS: []
    SIZES: [18.0, 36.0, 70.0, 130.0]
    ASPECT_RATIOS: [[2], [2], [2]]
OUTPUT_DIR: output/EESRGAN/cpu_ssd
