# Tables 1 to 3 and figure 10 of Rabbi et al. 2020, but for SSD-RFB. For a GPU, with torchvision's weights in weights/.
# python tools/run_experiments.py projects/EESRGAN/full_size.yaml table3-cowc-frcnn-eesrgan
columns: [AP, AP50, PSNR, SSIM, ms_per_image]

definitions:
  - &resnet {MODEL.BACKBONE.WEIGHTS: weights/resnet50.pth, MODEL.SR.PERCEPTUAL.WEIGHTS: weights/vgg19.pth}
  - &vgg {MODEL.BACKBONE.WEIGHTS: weights/vgg16.pth, MODEL.SR.PERCEPTUAL.WEIGHTS: weights/vgg19.pth}
  - &recipes
    cowc-frcnn: {config: EESRGAN/cowc_frcnn.yaml, opts: *resnet}
    cowc-ssd: {config: EESRGAN/cowc_ssd.yaml, opts: *vgg}
    ogst-frcnn: {config: EESRGAN/ogst_frcnn.yaml, opts: *resnet}
    ogst-ssd: {config: EESRGAN/ogst_ssd.yaml, opts: *vgg}
  - &detector_only {SOLVER.STAGES: [], SOLVER.MAX_ITER: 135000, SOLVER.STEPS: [50000, 100000]}
  - &networks
    eesrgan: {}
    esrgan: {opts: {MODEL.SR.NETWORK: esrgan}}
    eegan: {opts: {MODEL.SR.NETWORK: eegan}}
  - &trained_on
    sr-sr: {opts: {MODEL.SR.DETECTOR_INPUT: separate}}
    hr-sr: {opts: {MODEL.SR.DETECTOR_INPUT: high_resolution}}
  - &modes
    end-to-end: {}
    separate: {opts: {MODEL.SR.DETECTOR_INPUT: separate}}

experiments:
  table1:
    opts: {<<: *detector_only, MODEL.SR.NETWORK: none}
    vary:
      - *recipes
      - lr-lr: {}
        hr-lr: {opts: {MODEL.SR.DETECTOR_INPUT: high_resolution}}
        hr-hr: {opts: {INPUT.LOW_RES.FACTOR: 1}}
  table2-bicubic:
    opts: {<<: *detector_only, MODEL.SR.NETWORK: bicubic}
    vary: [*recipes, *trained_on]
  table2:
    vary: [*recipes, *networks, *trained_on]
  table3:
    vary: [*recipes, *networks]
  cars:
    config: EESRGAN/cowc_frcnn.yaml
    opts: *resnet
    vary:
      - 500: {opts: {DATASETS.MAX_OBJECTS: 500}}
        1000: {opts: {DATASETS.MAX_OBJECTS: 1000}}
        3000: {opts: {DATASETS.MAX_OBJECTS: 3000}}
        6000: {opts: {DATASETS.MAX_OBJECTS: 6000}}
        10000: {opts: {DATASETS.MAX_OBJECTS: 10000}}
      - *modes
  tanks:
    config: EESRGAN/ogst_frcnn.yaml
    opts: *resnet
    vary:
      - 100: {opts: {DATASETS.MAX_OBJECTS: 100}}
        200: {opts: {DATASETS.MAX_OBJECTS: 200}}
        400: {opts: {DATASETS.MAX_OBJECTS: 400}}
        750: {opts: {DATASETS.MAX_OBJECTS: 750}}
        1491: {opts: {DATASETS.MAX_OBJECTS: 1491}}
      - *modes
