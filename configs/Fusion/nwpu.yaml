# The paper's recipe on NWPU VHR-10, for a GPU.
_BASE_: Base-Fusion.yaml
MODEL:
  ROI_HEADS:
    NUM_CLASSES: 10
DATASETS:
  TRAIN: [nwpu_vhr10_train]
  VAL: [nwpu_vhr10_val]
  TEST: [nwpu_vhr10_test]
INPUT:
  SCALE: 0.5  # about what the paper's resizing to 416 px does, and what its anchors are for
SOLVER:
  MAX_ITER: 12000
  CHECKPOINT_PERIOD: 500
  PLATEAU:
    EPOCH_STEPS: 81  # 130 images, five-fold, in eights
TEST:
  EVAL_PERIOD: 500
OUTPUT_DIR: output/Fusion/nwpu
