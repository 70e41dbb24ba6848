# What `rsd2 train --start-from shipped` runs, from that model's weights. Its own recipe spends many crops on imagery
# of other kinds, which a short run on one folder cannot spare. The docs call this the Lite2 network.
_BASE_: Fusion/tuned.yaml
MODEL:
  META_ARCHITECTURE: CoarseToFineDetector
  TIMM:
    TRIM: True
  FUSION:
    TEST_SCALES: [1.15]
  ROI_HEADS:
    SCORE_THRESH_TEST: 0.03
INPUT:
  PYRAMID:
    LEVELS: 3
  SAMPLER:
    SIZE: 144
    BACKGROUND: 0.12
    HARD: 0.3
    SCALE_JITTER: 1.35
SOLVER:
  IMS_PER_BATCH: 20
  BACKBONE_LR_FACTOR: 0.7
  BFLOAT16: True
  UNTURNED_SHARE: 0.25
  MAX_ITER: 1500
  STEPS_PER_OBJECT: 6
TEST:
  DETECTIONS_PER_IMAGE: 1000000  # a tile is large, and a limit that it reached would spoil the count
OUTPUT_DIR: output/head_start
