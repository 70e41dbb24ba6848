# python tools/run_experiments.py projects/Search
columns: [voc_mAP, AP, ms_per_image, minutes]

definitions:
  - &short {DATASETS.TRAIN: [nwpu_vhr10_train], DATASETS.TEST: [nwpu_vhr10_val], SOLVER.MAX_ITER: 400}

experiments:
  val:
    config: Fusion/cpu.yaml
    opts: *short
    vary:
      - base: {}
        seed: {opts: {SEED: 1}}
        lite2: {opts: {MODEL.TIMM.NAME: tf_efficientnet_lite2, MODEL.BACKBONE.WEIGHTS: efficientnet-lite2}}
        scale: {opts: {INPUT.SCALE: 1.0, MODEL.FUSION.ANCHORS: [[53, 53], [85, 85], [149, 149]]}}
        no-fusion:
          opts: {MODEL.FUSION.IN_FEATURES: [s16], MODEL.FUSION.WIDTHS: [96], MODEL.FUSION.ANCHORS: [[64, 64]]}
        deformable: {opts: {MODEL.BACKBONE.NAME: build_deformable_backbone, MODEL.DEFORMABLE.BACKBONE: build_timm_backbone}}
        covering: {opts: {INPUT.COVERING.PROBABILITY: 0.5}}
        averaging: {opts: {SOLVER.AVERAGE_SHARE: 0.25}}
        flips: {model_of: val-base, opts: {MODEL.FUSION.TEST_FLIPS: True}}
