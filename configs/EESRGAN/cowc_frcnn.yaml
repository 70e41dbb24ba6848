_BASE_: Base-EESRGAN.yaml
MODEL:
  SR:
    DETECTOR: GeneralizedRCNN
  BACKBONE:
    NAME: build_resnet_fpn_backbone
    WEIGHTS: timm/resnet50.a1_in1k
  RESNETS:
    OUT_FEATURES: [res2, res3, res4, res5]
    STRIDE_IN_1X1: False  # as timm's and torchvision's weights expect
  FPN:
    IN_FEATURES: [res2, res3, res4, res5]
  ANCHOR_GENERATOR:
    SIZES: [[8, 16, 32], [16, 32, 64], [32, 64, 128], [64, 128, 256], [128, 256, 512]]  # cars are 8 px in the raw input
  RPN:
    IN_FEATURES: [p2, p3, p4, p5, p6]
    PRE_NMS_TOPK_TRAIN: 2000
    PRE_NMS_TOPK_TEST: 1000
    POST_NMS_TOPK_TRAIN: 1000
  ROI_HEADS:
    NAME: StandardROIHeads
    IN_FEATURES: [p2, p3, p4, p5]
  ROI_BOX_HEAD:
    NAME: FastRCNNConvFCHead
    NUM_FC: 2
    POOLER_RESOLUTION: 7
    SMOOTH_L1_BETA: 1.0  # equation 12. Detectron2's default is plain L1
DATASETS:
  TRAIN: [cowc_train]
  VAL: [cowc_val]
  TEST: [cowc_test]
OUTPUT_DIR: output/EESRGAN/cowc_frcnn
