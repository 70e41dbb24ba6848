# python tools/run_experiments.py projects/EESRGAN/suite.yaml
# What `rsd2 train --super-resolve` gives, on two sets of the suite, beside its controls. Each is scored on test.
columns: [AP, AP50, PSNR]

definitions:
  - &seeds [0, 1, 2]
  - &test {DATASETS.VAL: [], DATASETS.TEST: [folder_test]}
  - &bicubic {<<: *test, MODEL.SR.NETWORK: bicubic}
  - &cars {data: suite/cars, weights_of: {MODEL.WEIGHTS: high-resolution-cars}}
  - &tanks {data: suite/tanks, weights_of: {MODEL.WEIGHTS: high-resolution-tanks}}
  - &cars_generator {<<: *cars, weights_of: {MODEL.WEIGHTS: high-resolution-cars, MODEL.SR.WEIGHTS: generator-cars}}
  - &tanks_generator {<<: *tanks, weights_of: {MODEL.WEIGHTS: high-resolution-tanks, MODEL.SR.WEIGHTS: generator-tanks}}

experiments:
  # What the rest start from.
  high-resolution:
    seeds: *seeds
    opts: {<<: *test, SOLVER.MAX_ITER: 900}
    vary: [{cars: {data: suite/cars}, tanks: {data: suite/tanks}}]
  generator:
    seeds: *seeds
    super_resolve: pixels
    opts: {DATASETS.VAL: [], DATASETS.TEST: []}
    vary: [{cars: *cars, tanks: *tanks}]

  # The detector stays as it is.
  enlarged:
    seeds: *seeds
    super_resolve: joint
    opts: {<<: *bicubic, SOLVER.MAX_ITER: 1, SOLVER.BASE_LR: 0.0, SOLVER.FIXED_NORM_SHARE: 1.0}  # a step that changes nothing
    vary: [{cars: *cars, tanks: *tanks}]
  pixels:
    seeds: *seeds
    super_resolve: pixels
    opts: {<<: *test, SOLVER.MAX_ITER: 300, SOLVER.GENERATOR_LR_FACTOR: 0.3}  # as many further steps as `frozen` has
    vary: [{cars: {<<: *cars_generator, control: enlarged-cars}, tanks: {<<: *tanks_generator, control: enlarged-tanks}}]
  frozen:
    seeds: *seeds
    super_resolve: frozen
    opts: *test
    vary: [{cars: {<<: *cars_generator, control: pixels-cars}, tanks: {<<: *tanks_generator, control: pixels-tanks}}]

  # The detector trains on.
  bicubic:
    seeds: *seeds
    super_resolve: joint
    opts: *bicubic
    vary: [{cars: *cars, tanks: *tanks}]
  joint:
    seeds: *seeds
    super_resolve: joint
    opts: *test
    vary: [{cars: {<<: *cars_generator, control: bicubic-cars}, tanks: {<<: *tanks_generator, control: bicubic-tanks}}]
