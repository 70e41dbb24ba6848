# The schedule of Rabbi et al. 2020, for a GPU. The defaults of MODEL.SR are the paper's.
_BASE_: ../Base.yaml
MODEL:
  META_ARCHITECTURE: SuperResolutionDetector
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  SR:
    PERCEPTUAL:
      WEIGHTS: timm/vgg19.tv_in1k
  ROI_HEADS:
    NUM_CLASSES: 1
INPUT:
  LOW_RES:
    FACTOR: 4
  SAMPLER:
    SIZE: 256
    SCALE_JITTER: 1.0  # resampling would blur the truth
    FLIP: True
    ROTATION_STEP: 90.0
SOLVER:
  OPTIMIZER: Adam
  BASE_LR: 0.0001
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 5
  WARMUP_ITERS: 0
  # The paper trains "until convergence", and end to end for 200 epochs: 85,000 steps on COWC.
  MAX_ITER: 300000
  STAGES:
    - {NAME: pixels, SHARE: 15, FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge]}
    - {NAME: adversarial, SHARE: 150, FREEZE: [detector]}
    - {NAME: detector, SHARE: 50, FREEZE: [generator]}
    - {NAME: joint, SHARE: 85}
  GAMMA: 0.5
  STEPS: [65000, 115000, 265000]  # after each 50,000 steps of a stage
TEST:
  EVAL_PERIOD: 10000
