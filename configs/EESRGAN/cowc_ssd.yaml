_BASE_: Base-EESRGAN.yaml
MODEL:
  SR:
    DETECTOR: SSD
  BACKBONE:
    NAME: build_vgg16_backbone
    WEIGHTS: timm/vgg16.tv_in1k
  ROI_HEADS:
    NMS_THRESH_TEST: 0.45
DATASETS:
  TRAIN: [cowc_train]
  VAL: [cowc_val]
  TEST: [cowc_test]
OUTPUT_DIR: output/EESRGAN/cowc_ssd
