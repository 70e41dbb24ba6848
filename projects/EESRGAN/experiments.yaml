# python tools/run_experiments.py projects/EESRGAN
columns: [AP, AP50, PSNR, ms_per_image, minutes]

definitions:
  - &data {DATASETS.TRAIN: [nwpu_vhr10_half_train], DATASETS.TEST: [nwpu_vhr10_half_test]}
  - &high_resolution {MODEL.SR.NETWORK: none, INPUT.LOW_RES.FACTOR: 1}
  - &bicubic {MODEL.SR.NETWORK: bicubic}
  # Objects are 7 px here. A crop of the usual size would be 32 px, and its coarsest map one cell.
  - &raw {MODEL.SR.NETWORK: none, INPUT.SAMPLER.SIZE: 384}
  - &wide {MODEL.SR.WIDTH: 32}
  - &pixels {FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge], CROP_SIZE: 64, LR_FACTOR: 5}
  - &alone {<<: [*data, *high_resolution], SOLVER.STAGES: [], SOLVER.MAX_ITER: 1200, DATASETS.TEST: []}
  - &together {<<: *data, SOLVER.MAX_ITER: 300, SOLVER.STAGES: [{LR_FACTOR: 0.5}]}
  - &chosen {MODEL.SR.DETECTION_WEIGHT: 0.05, MODEL.SR.LOSS.PERCEPTUAL: 0.1, SOLVER.GENERATOR_LR_FACTOR: 1}
  - &start {MODEL.WEIGHTS: detector}
  - &eesrgan {<<: *start, MODEL.SR.WEIGHTS: generator-eesrgan}

experiments:
  cpu:
    config: EESRGAN/cpu.yaml

  # What the rows start from: a detector, and a generator of each kind.
  detector:
    config: EESRGAN/cpu_fusion.yaml
    opts: *alone
  detector-ssd:
    config: EESRGAN/cpu_ssd.yaml
    opts: *alone
  generator:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: *data, SOLVER.STAGES: [*pixels], SOLVER.MAX_ITER: 1500, DATASETS.TEST: []}
    vary:
      - eesrgan: {}
        no-edge: {opts: {MODEL.SR.LOSS.EDGE: 0}}
        esrgan: {opts: {MODEL.SR.NETWORK: esrgan}}
        eegan: {opts: {MODEL.SR.NETWORK: eegan}}
        wide: {opts: *wide}

  # The search, on val.
  trial:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: *together, DATASETS.TEST: [nwpu_vhr10_half_val]}
    weights_of: *eesrgan
    vary:
      - raw: {opts: *raw, weights_of: *start}
        bicubic: {opts: *bicubic, weights_of: *start}
        high-resolution: {opts: *high_resolution, weights_of: *start}
        weight-1: {}
        weight-0.05: {opts: {MODEL.SR.DETECTION_WEIGHT: 0.05}}
        features: {opts: *chosen}
        wide: {opts: {<<: [*chosen, *wide]}, weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-wide}}
        longer: {opts: {<<: *chosen, SOLVER.MAX_ITER: 600}}
        longer-bicubic: {opts: {<<: *bicubic, SOLVER.MAX_ITER: 600}, weights_of: *start}

  # The comparison, on test.
  row:
    config: EESRGAN/cpu_fusion.yaml
    opts: *together
    vary:
      - raw: {opts: *raw, model_of: trial-raw}
        bicubic: {opts: *bicubic, model_of: trial-bicubic}
        esrgan:
          opts: {<<: *chosen, MODEL.SR.NETWORK: esrgan}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-esrgan}
        eegan:
          opts: {<<: *chosen, MODEL.SR.NETWORK: eegan}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-eegan}
        separate: {opts: {<<: *chosen, MODEL.SR.DETECTOR_INPUT: separate}, weights_of: *eesrgan}
        end-to-end: {model_of: trial-features}
        no-edge:
          opts: {<<: *chosen, MODEL.SR.LOSS.EDGE: 0}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-no-edge}
        wide: {opts: *wide, model_of: trial-wide}
        high-resolution: {opts: *high_resolution, model_of: trial-high-resolution}
        ssd: {config: EESRGAN/cpu_ssd.yaml, opts: *chosen, weights_of: {<<: *eesrgan, MODEL.WEIGHTS: detector-ssd}}
