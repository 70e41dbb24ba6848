# python tools/run_experiments.py projects/EESRGAN/faster_rcnn.yaml
# The paper's detector behind the generator of `--super-resolve joint`, beside its own bicubic control. Scored on test.
columns: [AP, AP50, PSNR]

definitions:
  - &test {DATASETS.VAL: [], DATASETS.TEST: [folder_test]}
  - &detector {MODEL.WEIGHTS: rcnn-high-resolution-cars-seed0}
  - &paired {data: suite/cars, super_resolve: joint, seeds: [0, 1, 2]}

experiments:
  rcnn-high-resolution-cars:
    config: DeformableRCNN/cpu_quick.yaml
    data: suite/cars
    seeds: [0]
    opts:  # none of the deformable paper's additions, but for its neck, which stands in for an FPN
      <<: *test
      MODEL.DEFORMABLE.STAGES: 0
      MODEL.ROI_HEADS.NAME: SoftNMSROIHeads
      MODEL.ANCHOR_GENERATOR.SIZES: [[24, 40, 72]]
      MODEL.RPN.POST_NMS_TOPK_TEST: 1000
      INPUT.SAMPLER.SIZE: 128
      SOLVER.IMS_PER_BATCH: 8
      SOLVER.MAX_ITER: 900
  rcnn-generator-cars:
    data: suite/cars
    super_resolve: pixels
    weights_of: *detector
    opts: {DATASETS.VAL: [], DATASETS.TEST: []}
  rcnn-bicubic-cars:
    <<: *paired
    weights_of: *detector
    opts: {<<: *test, MODEL.SR.NETWORK: bicubic}
  rcnn-joint-cars:
    <<: *paired
    weights_of: {<<: *detector, MODEL.SR.WEIGHTS: rcnn-generator-cars}
    opts: *test
    control: rcnn-bicubic-cars
