# python tools/run_experiments.py projects/EESRGAN
columns: [AP, AP50, PSNR, ms_per_image]

definitions:
  - &data {DATASETS.TRAIN: [nwpu_vhr10_half_train], DATASETS.TEST: [nwpu_vhr10_half_val]}
  - &pixels
    SOLVER.MAX_ITER: 2000
    SOLVER.STAGES: [{FREEZE: [detector], LOSSES: [loss_content, loss_image, loss_edge], CROP_SIZE: 64, LR_FACTOR: 5}]
    DATASETS.TEST: []
  - &tuning {SOLVER.MAX_ITER: 400, SOLVER.STAGES: [{LR_FACTOR: 0.5}]}

experiments:
  detector:
    config: EESRGAN/cpu_fusion.yaml
    opts: {<<: *data, MODEL.SR.NETWORK: none, INPUT.LOW_RES.FACTOR: 1, SOLVER.STAGES: [], SOLVER.MAX_ITER: 1200}
