# python tools/run_experiments.py projects/EESRGAN
columns: [AP, AP50, PSNR, ms_per_image, minutes]

definitions:
  - &data {DATASETS.TRAIN: [nwpu_vhr10_half_train], DATASETS.TEST: [nwpu_vhr10_half_test]}
  - &high_resolution {MODEL.SR.NETWORK: none, INPUT.LOW_RES.FACTOR: 1}
  - &pixels {FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge], CROP_SIZE: 64, LR_FACTOR: 5}

experiments:
  cpu:
    config: EESRGAN/cpu.yaml

  # What the rows start from: one detector, and a generator of each kind.
  detector:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: [*data, *high_resolution], SOLVER.STAGES: [], SOLVER.MAX_ITER: 1200, DATASETS.TEST: []}
  generator:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: *data, SOLVER.STAGES: [*pixels], SOLVER.MAX_ITER: 1500, DATASETS.TEST: []}
    vary:
      - eesrgan: {}
        no-edge: {opts: {MODEL.SR.LOSS.EDGE: 0}}
        esrgan: {opts: {MODEL.SR.NETWORK: esrgan}}
        eegan: {opts: {MODEL.SR.NETWORK: eegan}}

  row:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: *data, SOLVER.MAX_ITER: 300, SOLVER.STAGES: [{LR_FACTOR: 0.5}]}
    weights_of: &start {MODEL.WEIGHTS: detector}
    vary:
      - raw: {opts: {MODEL.SR.NETWORK: none}}
        bicubic: {opts: {MODEL.SR.NETWORK: bicubic}}
        esrgan:
          opts: {MODEL.SR.NETWORK: esrgan}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-esrgan}
        eegan:
          opts: {MODEL.SR.NETWORK: eegan}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-eegan}
        separate:
          opts: {MODEL.SR.DETECTOR_INPUT: separate}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-eesrgan}
        end-to-end:
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-eesrgan}
        no-edge:
          opts: {MODEL.SR.LOSS.EDGE: 0}
          weights_of: {<<: *start, MODEL.SR.WEIGHTS: generator-no-edge}
        high-resolution: {opts: *high_resolution}
