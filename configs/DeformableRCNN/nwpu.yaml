_BASE_: Base-DeformableRCNN.yaml
MODEL:
  ROI_HEADS:
    NUM_CLASSES: 10
DATASETS:
  TRAIN: [nwpu_vhr10_train]
  TEST: [nwpu_vhr10_test]
SOLVER:
  MAX_ITER: 80000
  STEPS: [60000]
OUTPUT_DIR: output/DeformableRCNN/nwpu
