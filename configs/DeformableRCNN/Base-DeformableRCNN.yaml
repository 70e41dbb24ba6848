# The detector and schedule of Ren et al. 2018, trained jointly, for a GPU.
_BASE_: ../Base.yaml
MODEL:
  META_ARCHITECTURE: GeneralizedRCNN
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE:
    NAME: build_deformable_backbone
    WEIGHTS: timm/resnet50.a1_in1k
  RESNETS:
    OUT_FEATURES: [res3, res4, res5]
    STRIDE_IN_1X1: False  # as timm's and torchvision's weights expect
  TCB:
    IN_FEATURES: [res3, res4, res5]
  ANCHOR_GENERATOR:
    SIZES: [[16, 40, 100]]
    ASPECT_RATIOS: [[1.0]]
  RPN:
    IN_FEATURES: [p3]
    BATCH_SIZE_PER_IMAGE: 256
    POSITIVE_FRACTION: 0.5
    NMS_THRESH: 0.7
    POST_NMS_TOPK_TEST: 300
  ROI_HEADS:
    NAME: OHEMROIHeads
    IN_FEATURES: [p3]
    BATCH_SIZE_PER_IMAGE: 128
    POSITIVE_FRACTION: 0.5
    NMS_THRESH_TEST: 0.3
  ROI_BOX_HEAD:
    NAME: FastRCNNConvFCHead
    NUM_FC: 2
    POOLER_RESOLUTION: 7
    POOLER_SAMPLING_RATIO: 2
INPUT:
  MIN_SIZE_TEST: 608
  MAX_SIZE_TEST: 1024
  SAMPLER:  # whole images, drawn evenly, each resized and laid on a grey square
    RESIZE: True
    SIZE: 1024
    BACKGROUND: 1.0
    SCALE_JITTER: 1.0
    ROTATION_STEP: 18.0
SOLVER:
  BASE_LR: 0.001
  MOMENTUM: 0.9
  WEIGHT_DECAY: 0.0005
  IMS_PER_BATCH: 1
  WARMUP_ITERS: 0
