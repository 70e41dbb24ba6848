_BASE_: cowc_ssd.yaml
DATASETS:
  TRAIN: [ogst_train]
  VAL: [ogst_val]
  TEST: [ogst_test]
OUTPUT_DIR: output/EESRGAN/ogst_ssd
