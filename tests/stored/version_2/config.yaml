CUDNN_BENCHMARK: false
DATALOADER:
  ASPECT_RATIO_GROUPING: true
  FILTER_EMPTY_ANNOTATIONS: false
  NUM_WORKERS: 4
  REPEAT_THRESHOLD: 0.0
  SAMPLER_TRAIN: TrainingSampler
DATASETS:
  FOLDER:
    AREA: ''
    BLOCKS: true
    ENCODING: ''
    FORMAT: coco
    LABELLED_FROM: []
    LABEL_FIELD: ''
    MORE_PATHS: []
    PATH: /tmp/example/data
    RENAME: []
    SPARSE_CLASSES: []
  MAX_OBJECTS: 0
  PRECOMPUTED_PROPOSAL_TOPK_TEST: 1000
  PRECOMPUTED_PROPOSAL_TOPK_TRAIN: 2000
  PROPOSAL_FILES_TEST: []
  PROPOSAL_FILES_TRAIN: []
  TEST: &id001
  - folder_val
  TRAIN:
  - folder_train
  VAL: *id001
GLOBAL:
  HACK: 1.0
INPUT:
  BANDS: []
  COVERING:
    AREA:
    - 0.02
    - 0.4
    ASPECT:
    - 0.3
    - 3.3
    GRAIN: 1
    OUTSIDE: false
    PROBABILITY: 0.0
    WEIGHT:
    - 0.5
    - 1.0
  CROP:
    ENABLED: false
    SIZE:
    - 0.9
    - 0.9
    TYPE: relative_range
  DAMAGE:
    COARSE: 0.0
    COARSEST: 3.0
    GREY: 0.0
    JPEG_QUALITY: 100
  FINEST_PIXEL_SIZE: 0.0
  FORMAT: RGB
  LOW_RES:
    BLUR: 0.0
    FACTOR: 1
    FOLDER: ''
    JPEG_QUALITY: 100
    NOISE: 0.0
  MASKS:
    FOLDER: ''
    SOURCE: none
  MASK_FORMAT: polygon
  MAX_SIZE_TEST: 1333
  MAX_SIZE_TRAIN: 1333
  MIN_SIZE_TEST: 0
  MIN_SIZE_TRAIN:
  - 800
  MIN_SIZE_TRAIN_SAMPLING: choice
  PIXEL_SIZE: 0.0
  POINT_SIDE: 0.0
  PYRAMID:
    LEVELS: 2
    SIDES:
    - 28.0
    - 100.0
    STEP: 3
  RANDOM_FLIP: horizontal
  SAMPLER:
    ASPECT_JITTER: 1.0
    BACKGROUND: 0.12
    COLOR_JITTER: 0.2
    DISTANT: 0.0
    FLIP: true
    FREE_TURNS: 0.0
    HARD: 0.3
    HUE_JITTER: 0.0
    RESIZE: false
    ROTATION_STEP: 0.0
    SCALE_JITTER: 1.35
    SCOUTED: 0.0
    SIZE: 96
  SCALE: 1.46
  STRETCH:
    FIT: true
    LIMITS: []
    PERCENTILES:
    - 2.0
    - 98.0
MODEL:
  AGREEMENT: 0.0
  ANCHOR_GENERATOR:
    ANGLES:
    - - -90
      - 0
      - 90
    ASPECT_RATIOS:
    - - 0.5
      - 1.0
      - 2.0
    NAME: DefaultAnchorGenerator
    OFFSET: 0.0
    SIZES:
    - - 32
      - 64
      - 128
      - 256
      - 512
  BACKBONE:
    FREEZE_AT: 0
    NAME: build_resnet_backbone
    WEIGHTS: ''
  CLASS_NAMES:
  - car
  - plane
  - tank
  CLOSER_THRESHOLD: 0.04
  DEFORMABLE:
    BACKBONE: build_resnet_backbone
    STAGES: 1
  DEVICE: cpu
  FPN:
    FUSE_TYPE: sum
    IN_FEATURES: []
    NORM: ''
    OUT_CHANNELS: 256
  FUSION:
    ANCHORS:
    - - 36
      - 36
    DILATION: 2
    EXPANSION: 1
    IN_FEATURES:
    - res3
    LOSS: quality
    NUM_CONVS: 5
    TEST_FLIPS: false
    TEST_SCALES:
    - 1.15
    UNLABELLED_WEIGHT: 0.0
    WIDTHS:
    - 16
  GEOMETRY: upright
  GROUND_SIDES: []
  KEYPOINT_ON: false
  LOAD_PROPOSALS: false
  MASK_ON: false
  META_ARCHITECTURE: CoarseToFineDetector
  NMS:
    METHOD: gaussian
    SIGMA: 0.25
    VOTE_IOU: 0.6
  PANOPTIC_FPN:
    COMBINE:
      ENABLED: true
      INSTANCES_CONFIDENCE_THRESH: 0.5
      OVERLAP_THRESH: 0.5
      STUFF_AREA_LIMIT: 4096
    INSTANCE_LOSS_WEIGHT: 1.0
  PIXEL_MEAN:
  - 127.0
  - 127.0
  - 127.0
  PIXEL_STD:
  - 128.0
  - 128.0
  - 128.0
  PROPOSAL_GENERATOR:
    MIN_SIZE: 0
    NAME: RPN
  RECNN:
    DECODER_WIDTHS:
    - - 512
      - 512
      - 512
    - - 512
      - 512
      - 256
    - - 256
      - 256
      - 128
    - - 128
      - 64
    - - 64
    FUSION: true
    FUSION_WIDTH: 512
    PREDICTION_WIDTH: 1024
    RETURN_SALIENCY: false
    SALIENCY_FEATURE: ''
    SALIENCY_WEIGHT: 0.01
  RESNETS:
    DEFORM_MODULATED: false
    DEFORM_NUM_GROUPS: 1
    DEFORM_ON_PER_STAGE:
    - false
    - false
    - false
    - false
    DEPTH: 50
    NORM: BN
    NUM_GROUPS: 1
    OUT_FEATURES:
    - res3
    RES2_OUT_CHANNELS: 16
    RES5_DILATION: 1
    STEM_OUT_CHANNELS: 8
    STRIDE_IN_1X1: true
    WIDTH_PER_GROUP: 4
  RETINANET:
    BBOX_REG_LOSS_TYPE: smooth_l1
    BBOX_REG_WEIGHTS: &id003
    - 1.0
    - 1.0
    - 1.0
    - 1.0
    FOCAL_LOSS_ALPHA: 0.25
    FOCAL_LOSS_GAMMA: 2.0
    IN_FEATURES:
    - p3
    - p4
    - p5
    - p6
    - p7
    IOU_LABELS:
    - 0
    - -1
    - 1
    IOU_THRESHOLDS:
    - 0.4
    - 0.5
    NMS_THRESH_TEST: 0.5
    NORM: ''
    NUM_CLASSES: 80
    NUM_CONVS: 4
    PRIOR_PROB: 0.01
    SCORE_THRESH_TEST: 0.05
    SMOOTH_L1_LOSS_BETA: 0.1
    TOPK_CANDIDATES_TEST: 1000
  ROI_BOX_CASCADE_HEAD:
    BBOX_REG_WEIGHTS:
    - &id002
      - 10.0
      - 10.0
      - 5.0
      - 5.0
    - - 20.0
      - 20.0
      - 10.0
      - 10.0
    - - 30.0
      - 30.0
      - 15.0
      - 15.0
    IOUS:
    - 0.5
    - 0.6
    - 0.7
  ROI_BOX_HEAD:
    BBOX_REG_LOSS_TYPE: smooth_l1
    BBOX_REG_LOSS_WEIGHT: 1.0
    BBOX_REG_WEIGHTS: *id002
    CLS_AGNOSTIC_BBOX_REG: false
    CONV_DIM: 256
    FC_DIM: 1024
    NAME: ''
    NORM: ''
    NUM_CONV: 0
    NUM_FC: 0
    POOLER_RESOLUTION: 14
    POOLER_SAMPLING_RATIO: 0
    POOLER_TYPE: ROIAlignV2
    SMOOTH_L1_BETA: 0.0
    TRAIN_ON_PRED_BOXES: false
  ROI_HEADS:
    BATCH_SIZE_PER_IMAGE: 512
    IN_FEATURES:
    - res4
    IOU_LABELS:
    - 0
    - 1
    IOU_THRESHOLDS:
    - 0.5
    NAME: Res5ROIHeads
    NMS_THRESH_TEST: 0.3
    NUM_CLASSES: 3
    POSITIVE_FRACTION: 0.25
    PROPOSAL_APPEND_GT: true
    SCORE_THRESH_TEST: 0.03
  ROI_KEYPOINT_HEAD:
    CONV_DIMS:
    - 512
    - 512
    - 512
    - 512
    - 512
    - 512
    - 512
    - 512
    LOSS_WEIGHT: 1.0
    MIN_KEYPOINTS_PER_IMAGE: 1
    NAME: KRCNNConvDeconvUpsampleHead
    NORMALIZE_LOSS_BY_VISIBLE_KEYPOINTS: true
    NUM_KEYPOINTS: 17
    POOLER_RESOLUTION: 14
    POOLER_SAMPLING_RATIO: 0
    POOLER_TYPE: ROIAlignV2
  ROI_MASK_HEAD:
    CLS_AGNOSTIC_MASK: false
    CONV_DIM: 256
    NAME: MaskRCNNConvUpsampleHead
    NORM: ''
    NUM_CONV: 0
    POOLER_RESOLUTION: 14
    POOLER_SAMPLING_RATIO: 0
    POOLER_TYPE: ROIAlignV2
  RPN:
    BATCH_SIZE_PER_IMAGE: 256
    BBOX_REG_LOSS_TYPE: smooth_l1
    BBOX_REG_LOSS_WEIGHT: 1.0
    BBOX_REG_WEIGHTS: *id003
    BOUNDARY_THRESH: -1
    CONV_DIMS:
    - -1
    HEAD_NAME: StandardRPNHead
    IN_FEATURES:
    - res4
    IOU_LABELS:
    - 0
    - -1
    - 1
    IOU_THRESHOLDS:
    - 0.3
    - 0.7
    LOSS_WEIGHT: 1.0
    NMS_THRESH: 0.7
    POSITIVE_FRACTION: 0.5
    POST_NMS_TOPK_TEST: 1000
    POST_NMS_TOPK_TRAIN: 2000
    PRE_NMS_TOPK_TEST: 6000
    PRE_NMS_TOPK_TRAIN: 12000
    SMOOTH_L1_BETA: 0.0
  S2NET:
    LOSS:
      FEEDING: 1.0
      SEGMENTATION: 0.01
      VIEWING: 1.0
    NETWORK: s2net
    RESIDUAL: false
    SEGMENTER_WIDTH: 64
    WIDTH: 64
  SEM_SEG_HEAD:
    COMMON_STRIDE: 4
    CONVS_DIM: 128
    IGNORE_VALUE: 255
    IN_FEATURES:
    - p2
    - p3
    - p4
    - p5
    LOSS_WEIGHT: 1.0
    NAME: SemSegFPNHead
    NORM: GN
    NUM_CLASSES: 54
  SR:
    ACTIVATION: prelu
    BFLOAT16: false
    BLOCKS: 23
    DETECTION_WEIGHT: 1.0
    DETECTOR: GeneralizedRCNN
    DETECTOR_INPUT: end_to_end
    DISCRIMINATOR_WIDTH: 64
    EDGE_BLOCKS: 5
    EDGE_WIDTH: 64
    FROZEN_DETECTOR_TEACHES: false
    LOSS:
      ADVERSARIAL: 0.001
      CONTENT: 0.01
      EDGE: 5.0
      IMAGE: 5.0
      PERCEPTUAL: 1.0
    NETWORK: eesrgan
    PERCEPTUAL:
      NETWORK: vgg19
      WEIGHTS: ''
    RESIDUAL: false
    WEIGHTS: ''
    WIDTH: 64
  SSD:
    ASPECT_RATIOS:
    - - 2
    - - 2
      - 3
    - - 2
      - 3
    - - 2
      - 3
    - - 2
    - - 2
    EXTRA_WIDTHS:
    - 512
    - 256
    - 256
    - 256
    FEATURE_LENGTH: 0.0
    IN_FEATURES:
    - s8
    - s16
    SIZES:
    - 21.0
    - 45.0
    - 99.0
    - 153.0
    - 207.0
    - 261.0
    - 315.0
  TCB:
    IN_FEATURES: []
    NORM: false
    WIDTH: 256
  THRESHOLDS: []
  TIMM:
    FREEZE_STRIDE: 4
    NAME: tf_efficientnet_lite2
    OUT_FEATURES:
    - s8
    - s16
    TRIM: true
  WEIGHTS: ''
OUTPUT_DIR: run
RSD2_VERSION: 1
SEED: 0
SOLVER:
  AMP:
    ENABLED: true
  AVERAGE_SHARE: 0.0
  BACKBONE_LR_FACTOR: 0.7
  BASE_LR: 0.02
  BFLOAT16: false
  BIAS_LR_FACTOR: 1.0
  CHECKPOINT_PERIOD: 200
  CLIP_GRADIENTS:
    CLIP_TYPE: norm
    CLIP_VALUE: 10.0
    ENABLED: true
    NORM_TYPE: 2.0
  FIXED_NORM_SHARE: 0.4
  GAMMA: 0.1
  GENERATOR_LR_FACTOR: 1.0
  IMS_PER_BATCH: 8
  LR_SCHEDULER_NAME: WarmupCosineLR
  MAX_ITER: 200
  MOMENTUM: 0.9
  NESTEROV: false
  OPTIMIZER: Muon
  PLATEAU:
    EPOCH_STEPS: 100
    PATIENCE: 5
  REFERENCE_WORLD_SIZE: 0
  STAGES: []
  STEPS:
  - 30000
  UNTURNED_SHARE: 0.25
  WARMUP_FACTOR: 0.001
  WARMUP_ITERS: 50
  WARMUP_METHOD: linear
  WEIGHT_DECAY: 0.05
  WEIGHT_DECAY_BIAS: null
  WEIGHT_DECAY_NORM: 0.0
TEST:
  AUG:
    ENABLED: false
    FLIP: true
    MAX_SIZE: 4000
    MIN_SIZES:
    - 400
    - 500
    - 600
    - 700
    - 800
    - 900
    - 1000
    - 1100
    - 1200
  DETECTIONS_PER_IMAGE: 1000000
  EVAL_PERIOD: 0
  EXPECTED_RESULTS: []
  KEYPOINT_OKS_SIGMAS: []
  OCCLUSION: false
  OCCLUSION_LEVELS:
  - 20
  - 40
  - 60
  OVERLAP: 113
  PRECISE_BN:
    ENABLED: false
    NUM_ITER: 200
  RADIUS: ''
VERSION: 2
VIS_PERIOD: 0
