# The best fusion detector of the search in projects/CoarseToFine. The default detector has its network and optimizer.
_BASE_: cpu.yaml
MODEL:
  BACKBONE:
    WEIGHTS: timm/tf_efficientnet_lite2.in1k
  TIMM:
    NAME: tf_efficientnet_lite2
    OUT_FEATURES: [s8, s16]
  FUSION:
    IN_FEATURES: [s8, s16]
    WIDTHS: [64, 96]
    DILATION: 2
    ANCHORS: [[48, 48], [96, 96]]
    TEST_SCALES: [1.0, 0.6, 1.3]
  NMS:
    SIGMA: 0.25  # at 0.5, a second scale's box of an object often outlives the default score threshold
  ROI_HEADS:
    NMS_THRESH_TEST: 0.3
INPUT:
  SCALE: 1.0
SOLVER:
  OPTIMIZER: Muon
  BASE_LR: 0.005
  FIXED_NORM_SHARE: 0.4
  MAX_ITER: 1200
OUTPUT_DIR: output/Fusion/tuned
