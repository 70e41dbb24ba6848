# The first of the three runs that make the shipped model.
_BASE_: head_start.yaml
MODEL:
  WEIGHTS: projects/Fusion/nwpu.pth
  # Metres, in the order of the classes. They are wide, so that they rule out only what cannot be.
  GROUND_SIDES:
    - [2, 200]  # airplane
    - [1, 600]  # ship
    - [1.5, 250]  # storage tank
    - [8, 400]  # baseball diamond
    - [5, 150]  # tennis court
    - [5, 150]  # basketball court
    - [25, 700]  # ground track field
    - [2, 2000]  # harbor
    - [4, 5000]  # bridge
    - [0.8, 40]  # vehicle
  FUSION:
    TEST_SCALES: [1.0, 0.6]
DATASETS:
  TRAIN: [general_train]
  VAL: [general_val]
  TEST: [general_val]
INPUT:
  SCALE: 1.8
  FINEST_PIXEL_SIZE: 0.2
  PYRAMID:
    LEVELS: 4
  SAMPLER:
    SIZE: 160
    HARD: 0.15
    SCOUTED: 0.25
    SCALE_JITTER: 1.55
    ASPECT_JITTER: 1.3
    DISTANT: 0.12
    FREE_TURNS: 0.6
    HUE_JITTER: 10.0
    COLOR_JITTER: 0.3
  DAMAGE:
    GREY: 0.1
    COARSE: 0.25
    JPEG_QUALITY: 30
SOLVER:
  IMS_PER_BATCH: 24
  BASE_LR: 0.004
  UNTURNED_SHARE: 0.0
  CHECKPOINT_PERIOD: 100
  MAX_ITER: 18700
TEST:
  OVERLAP: 320
SEED: 0
OUTPUT_DIR: output/general_start
