# The small EESRGAN before Faster R-CNN, trained end to end on two cores.
_BASE_: Base-CPU.yaml
MODEL:
  SR:  # these weights, and the generator's rate, were chosen on val: see projects/EESRGAN
    DETECTION_WEIGHT: 0.05
    LOSS:
      PERCEPTUAL: 0.1
  BACKBONE:
    NAME: build_timm_fpn_backbone
  FPN:
    OUT_CHANNELS: 64
    NORM: BN
  ANCHOR_GENERATOR:
    SIZES: [[24], [48], [110]]
  RPN:
    IN_FEATURES: [p3, p4, p5]
    IOU_THRESHOLDS: [0.3, 0.5]
    BATCH_SIZE_PER_IMAGE: 64
    PRE_NMS_TOPK_TRAIN: 100
    POST_NMS_TOPK_TRAIN: 64
    PRE_NMS_TOPK_TEST: 300
    POST_NMS_TOPK_TEST: 150
  ROI_HEADS:
    NAME: SoftNMSROIHeads  # for its quicker pooling
    IN_FEATURES: [p3]
    BATCH_SIZE_PER_IMAGE: 32
    POSITIVE_FRACTION: 0.5
    NMS_THRESH_TEST: 0.4
  ROI_BOX_HEAD:
    NAME: FastRCNNConvFCHead
    NUM_FC: 1
    FC_DIM: 256
    POOLER_RESOLUTION: 5
    POOLER_SAMPLING_RATIO: 2
    CLS_AGNOSTIC_BBOX_REG: True
SOLVER:
  GENERATOR_LR_FACTOR: 1.0
  MAX_ITER: 3000
  STAGES:
    - {NAME: pixels, SHARE: 1500, FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge], CROP_SIZE: 64}
    - {NAME: detector, SHARE: 1200, FREEZE: [generator]}
    - {NAME: joint, SHARE: 300, LR_FACTOR: 0.5}
OUTPUT_DIR: output/EESRGAN/cpu
