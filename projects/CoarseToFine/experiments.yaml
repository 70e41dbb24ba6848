# python tools/run_experiments.py projects/CoarseToFine
columns: [voc_mAP, AP, ms_per_image, minutes]

definitions:
  - &short {DATASETS.TRAIN: [nwpu_vhr10_train], DATASETS.TEST: [nwpu_vhr10_val], SOLVER.MAX_ITER: 400}

experiments:
  val:
    config: Fusion/cpu.yaml
    opts: *short
    vary:
      - base: {}
        lite2: {opts: {MODEL.TIMM.NAME: tf_efficientnet_lite2, MODEL.BACKBONE.WEIGHTS: timm/tf_efficientnet_lite2.in1k}}
        scale: {opts: {INPUT.SCALE: 1.0, MODEL.FUSION.ANCHORS: [[53, 53], [85, 85], [149, 149]]}}
        no-fusion:
          opts: {MODEL.FUSION.IN_FEATURES: [s16], MODEL.FUSION.WIDTHS: [96], MODEL.FUSION.ANCHORS: [[64, 64]]}
        deformable: {opts: {MODEL.BACKBONE.NAME: build_deformable_backbone, MODEL.DEFORMABLE.BACKBONE: build_timm_backbone}}
        covering: {opts: {INPUT.COVERING.PROBABILITY: 0.5}}
        flips: {model_of: val-base, opts: {MODEL.FUSION.TEST_FLIPS: True}}
  combined:
    config: Fusion/cpu.yaml
    vary:
      - start:
          opts: &start
            <<: *short
            INPUT.SCALE: 1.0
            MODEL.TIMM.NAME: tf_efficientnet_lite2
            MODEL.BACKBONE.WEIGHTS: timm/tf_efficientnet_lite2.in1k
            MODEL.FUSION.IN_FEATURES: [s16]
            MODEL.FUSION.WIDTHS: [96]
            MODEL.FUSION.ANCHORS: [[80, 80]]
        muon: {opts: &muon {<<: *start, SOLVER.OPTIMIZER: Muon, SOLVER.BASE_LR: 0.005}}
        rate: {opts: {<<: *muon, MODEL.TIMM.OUT_FEATURES: [s16], SOLVER.BASE_LR: 0.012}}
        batch: {opts: {<<: *muon, MODEL.TIMM.OUT_FEATURES: [s16], SOLVER.IMS_PER_BATCH: 4, SOLVER.MAX_ITER: 800}}
        norms: {opts: {<<: *muon, SOLVER.FIXED_NORM_SHARE: 0.4}}
  default:
    config: Fusion/tuned.yaml
    opts: {<<: *short, MODEL.FUSION.TEST_SCALES: [1.0], MODEL.NMS.SIGMA: 0.5, MODEL.ROI_HEADS.NMS_THRESH_TEST: 0.45}
    vary:
      - plain: {}
        three-scales:
          opts:
            MODEL.TIMM.OUT_FEATURES: [s8, s16, s32]
            MODEL.FUSION.IN_FEATURES: [s8, s16, s32]
            MODEL.FUSION.WIDTHS: [64, 96, 128]
            MODEL.FUSION.ANCHORS: [[48, 48], [96, 96], [160, 160]]
        any-angle: {opts: {DATASETS.TRAIN: [nwpu_vhr10_outlined_train], INPUT.SAMPLER.ROTATION_STEP: 0.0}}
        averaging: {opts: {SOLVER.AVERAGE_SHARE: 0.25}}
        flips: {model_of: default-plain, opts: {MODEL.FUSION.TEST_FLIPS: True}}
