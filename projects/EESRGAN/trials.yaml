# python tools/run_experiments.py projects/EESRGAN/trials.yaml -o output/EESRGAN-trials
# What the generator's size, the adversarial stage and a longer schedule are worth. One run each, on the val split of tanks.
columns: [AP, AP50, PSNR, minutes]

definitions:
  - &val {DATASETS.VAL: [], DATASETS.TEST: [folder_val]}
  - &detector {MODEL.WEIGHTS: high-resolution-tanks-seed0}
  - &tanks {data: suite/tanks, weights_of: *detector}
  - &from_generator {data: suite/tanks, weights_of: {<<: *detector, MODEL.SR.WEIGHTS: generator-default}}
  - &further {<<: *val, SOLVER.MAX_ITER: 300, SOLVER.GENERATOR_LR_FACTOR: 0.3}
  - &adversarial
    MODEL.SR.LOSS.ADVERSARIAL: 0.005
    MODEL.SR.LOSS.PERCEPTUAL: 0.1
    MODEL.SR.PERCEPTUAL.NETWORK: lite0
    MODEL.SR.PERCEPTUAL.WEIGHTS: timm/tf_efficientnet_lite0.in1k
    MODEL.SR.DISCRIMINATOR_WIDTH: 16
    SOLVER.STAGES: [{NAME: adversarial, FREEZE: [detector], LEVELS: 1, CROP_SIZE: 200}]

experiments:
  high-resolution-tanks: {seeds: [0], data: suite/tanks, opts: {<<: *val, SOLVER.MAX_ITER: 900}}

  # Before the unchanged detector.
  enlarged:
    <<: *tanks
    super_resolve: joint
    opts: {<<: *val, MODEL.SR.NETWORK: bicubic, SOLVER.MAX_ITER: 1, SOLVER.BASE_LR: 0.0, SOLVER.FIXED_NORM_SHARE: 1.0}
  generator:
    <<: *tanks
    super_resolve: pixels
    opts: *val
    vary: [{default: {}, small: {opts: {MODEL.SR.WIDTH: 16}}}]
  further:
    <<: *from_generator
    super_resolve: pixels
    opts: *further
    vary: [{pixels: {}, adversarial: {opts: *adversarial, control: further-pixels}}]

  # The detector trains on.
  bicubic:
    <<: *tanks
    super_resolve: joint
    opts: {<<: *val, MODEL.SR.NETWORK: bicubic}
    vary: [{300: {}, 600: {opts: {SOLVER.MAX_ITER: 600}}}]
  joint:
    <<: *from_generator
    super_resolve: joint
    opts: *val
    vary: [{300: {control: bicubic-300}, 600: {opts: {SOLVER.MAX_ITER: 600}, control: bicubic-600}}]
