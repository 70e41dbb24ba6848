# The small EESRGAN before the fusion detector, which is cheaper to train than Faster R-CNN.
_BASE_: Base-CPU.yaml
MODEL:
  SR:
    DETECTOR: FusionDetector
  FUSION:
    WIDTHS: [64, 96, 128]
    EXPANSION: 1
    NUM_CONVS: 5
    DILATION: 2
    ANCHORS: [[27, 27], [43, 43], [75, 75]]
    LOSS: quality
  NMS:
    METHOD: gaussian
    VOTE_IOU: 0.6
  ROI_HEADS:
    NMS_THRESH_TEST: 0.45
SOLVER:
  MAX_ITER: 3000
  STAGES:
    - {NAME: pixels, SHARE: 2000, FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge], CROP_SIZE: 64, LR_FACTOR: 5}
    - {NAME: detector, SHARE: 700, FREEZE: [generator]}
    - {NAME: joint, SHARE: 300, LR_FACTOR: 0.5}
OUTPUT_DIR: output/EESRGAN/cpu_fusion
