# python tools/run_experiments.py projects/EESRGAN/suite.yaml
# What `rsd2 train --super-resolve` gives, on two sets of the suite, beside the paper's losses. Each is scored on test.
columns: [AP, AP50, PSNR, minutes]

definitions:
  - &seeds [0, 1, 2]
  - &test {DATASETS.VAL: [], DATASETS.TEST: [folder_test]}
  - &bicubic {<<: *test, MODEL.SR.NETWORK: bicubic}
  # Each set has one generator to start from. Cars have a detector for each seed, and tanks one for all.
  - &cars {data: suite/cars, weights_of: &cars_detector {MODEL.WEIGHTS: high-resolution-cars}}
  - &tanks {data: suite/tanks, weights_of: &tanks_detector {MODEL.WEIGHTS: high-resolution-tanks-seed0}}
  - &cars_generator {<<: *cars, weights_of: {<<: *cars_detector, MODEL.SR.WEIGHTS: generator-cars-seed0}}
  - &tanks_generator {<<: *tanks, weights_of: {<<: *tanks_detector, MODEL.SR.WEIGHTS: generator-tanks-seed0}}
  - &further
    <<: *test
    SOLVER.MAX_ITER: 300
    SOLVER.GENERATOR_LR_FACTOR: 0.3
    SOLVER.IMS_PER_BATCH: 8
    SOLVER.STAGES: [{NAME: further, FREEZE: [detector], LEVELS: 1, CROP_SIZE: 64}]
  - &vgg  # the weights of equation 10
    <<: *further
    MODEL.SR.LOSS.PERCEPTUAL: 1.0
    MODEL.SR.LOSS.ADVERSARIAL: 0.001
    MODEL.SR.LOSS.CONTENT: 0.01
    MODEL.SR.DISCRIMINATOR_WIDTH: 16
    MODEL.SR.PERCEPTUAL.NETWORK: vgg16
    MODEL.SR.PERCEPTUAL.WEIGHTS: timm/vgg16.tv_in1k

experiments:
  # What the rest start from.
  high-resolution:
    seeds: *seeds
    opts: {<<: *test, SOLVER.MAX_ITER: 900}
    vary: [{cars: {data: suite/cars}, tanks: {data: suite/tanks, seeds: [0]}}]
  generator:
    seeds: [0]
    super_resolve: pixels
    opts: {DATASETS.VAL: [], DATASETS.TEST: []}
    vary: [{cars: *cars, tanks: *tanks}]

  # The detector stays as it is.
  enlarged:
    seeds: *seeds
    super_resolve: joint
    opts: {<<: *bicubic, SOLVER.MAX_ITER: 1, SOLVER.BASE_LR: 0.0, SOLVER.FIXED_NORM_SHARE: 1.0}  # a step that changes nothing
    vary: [{cars: *cars, tanks: {<<: *tanks, seeds: [0]}}]
  pixels:
    seeds: *seeds
    super_resolve: pixels
    opts: *further
    vary: [{cars: {<<: *cars_generator, control: enlarged-cars}, tanks: {<<: *tanks_generator, seeds: [0]}}]
  gan-cars:
    <<: *cars_generator
    seeds: *seeds
    super_resolve: pixels
    vary:
      - vgg: {opts: {<<: *vgg, MODEL.SR.NETWORK: esrgan}, control: pixels-cars}
        vgg-edges: {opts: *vgg, control: gan-cars-vgg}
  gan:
    seeds: *seeds
    super_resolve: gan
    opts: *test
    vary: [{cars: {<<: *cars_generator, control: frozen-cars}, tanks: {<<: *tanks_generator, seeds: [0]}}]
  frozen:
    seeds: *seeds
    super_resolve: frozen
    opts: *test
    vary: [{cars: {<<: *cars_generator, control: pixels-cars}, tanks: {<<: *tanks_generator, seeds: [0]}}]

  # The detector trains on.
  bicubic:
    seeds: *seeds
    super_resolve: joint
    opts: *bicubic
    vary: [{cars: *cars, tanks: *tanks}]
  separate:
    seeds: *seeds
    super_resolve: joint
    opts: {<<: *test, MODEL.SR.DETECTOR_INPUT: separate}
    vary: [{cars: {<<: *cars_generator, control: bicubic-cars}, tanks: {<<: *tanks_generator, control: bicubic-tanks}}]
  joint:
    seeds: *seeds
    super_resolve: joint
    opts: *test
    vary: [{cars: {<<: *cars_generator, control: separate-cars}, tanks: {<<: *tanks_generator, control: separate-tanks}}]
