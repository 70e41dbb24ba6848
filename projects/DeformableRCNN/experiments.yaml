# python tools/run_experiments.py projects/DeformableRCNN
columns: [voc_mAP, AP, cover-60/voc_mAP, haze-60/voc_mAP, ms_per_image, minutes]

definitions:
  - &sampled {MODEL.ROI_HEADS.NAME: SoftNMSROIHeads}
  - &short {DATASETS.TRAIN: [nwpu_vhr10_train], DATASETS.TEST: [nwpu_vhr10_val], SOLVER.MAX_ITER: 400}
  - &covering {INPUT.COVERING.PROBABILITY: 0.5, INPUT.COVERING.AREA: [0.1, 1.0]}
  - &rigid {<<: *sampled, MODEL.DEFORMABLE.STAGES: 0}

experiments:
  cpu:
    config: DeformableRCNN/cpu.yaml
  val:
    config: DeformableRCNN/cpu.yaml
    opts: *short
    vary:
      - baseline:
          opts:
            <<: *rigid
            MODEL.TCB.IN_FEATURES: [s16]  # one map, so nothing is transferred; the block only normalises it
            MODEL.RPN.IN_FEATURES: [p4]
            MODEL.ROI_HEADS.IN_FEATURES: [p4]
        tcb: {opts: *rigid}
        deformable: {opts: *sampled}
        ohem: {opts: {TEST.OCCLUSION: True}}
        covering: {opts: {<<: *covering, TEST.OCCLUSION: True}}
  longer:
    config: DeformableRCNN/cpu.yaml
    weights_of: {MODEL.WEIGHTS: val-ohem}
    opts: {<<: *short, SEED: 1, SOLVER.BASE_LR: 0.0015, TEST.OCCLUSION: True}
    vary:
      - plain: {}
        coarse: {opts: {<<: *covering, INPUT.COVERING.GRAIN: 8}}
