# To score on HRRS: rsd2 evaluate datasets/HRRS --format hrrs --model M --rename object plane
_BASE_: Base-DeformableRCNN.yaml
MODEL:
  ROI_HEADS:
    NUM_CLASSES: 2
DATASETS:
  TRAIN: [sorsi_trainval]
  TEST: [sorsi_test]
INPUT:
  COVERING:
    PROBABILITY: 0.5
    AREA: [0.5, 2.5]  # the paper gives no range. This was the best on val for its noise
SOLVER:
  MAX_ITER: 40000
  STEPS: [30000]
OUTPUT_DIR: output/DeformableRCNN/sorsi
