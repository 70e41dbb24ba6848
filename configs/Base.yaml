# Detectron2's defaults suit COCO. These suit overhead imagery: many small objects, and no resizing.
RSD2_VERSION: 2
VERSION: 2
SEED: 0
INPUT:
  FORMAT: RGB
  MIN_SIZE_TEST: 0
MODEL:
  ROI_HEADS:
    SCORE_THRESH_TEST: 0.01
DATALOADER:
  FILTER_EMPTY_ANNOTATIONS: False
SOLVER:
  AMP:
    ENABLED: True  # on a GPU only
TEST:
  DETECTIONS_PER_IMAGE: 3000
