_BASE_: cowc_frcnn.yaml
DATASETS:
  TRAIN: [ogst_train]
  VAL: [ogst_val]
  TEST: [ogst_test]
OUTPUT_DIR: output/EESRGAN/ogst_frcnn
