# The paper's recipe on RSD-GOD, for a GPU.
_BASE_: Base-Fusion.yaml
MODEL:
  FUSION:
    ANCHORS: [[31, 26], [51, 44], [62, 156], [81, 60], [121, 100], [127, 260], [204, 54], [248, 145], [283, 274]]
  ROI_HEADS:
    NUM_CLASSES: 5
DATASETS:
  TRAIN: [rsd_god_train]
  VAL: [rsd_god_val]
  TEST: [rsd_god_test]
INPUT:
  SCALE: 0.9  # its images are 300 to 600 px wide, and the paper's input is 416
SOLVER:
  MAX_ITER: 200000
  CHECKPOINT_PERIOD: 4000
  PLATEAU:
    EPOCH_STEPS: 4000  # 6,400 images, five-fold, in eights
TEST:
  EVAL_PERIOD: 8000
OUTPUT_DIR: output/Fusion/rsd_god
