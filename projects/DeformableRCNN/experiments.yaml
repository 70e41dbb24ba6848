# python tools/run_experiments.py projects/DeformableRCNN
columns: [voc_mAP, AP, cover-60/voc_mAP, haze-60/voc_mAP, minutes]

definitions:
  - &quick DeformableRCNN/cpu_quick.yaml
  - &seeds [0, 1, 2]
  - &on_val {DATASETS.TEST: [nwpu_vhr10_val]}
  - &ships
    DATASETS.VAL: []
    DATASETS.TEST: [folder_test]
    MODEL.ANCHOR_GENERATOR.SIZES: [[16, 40, 100]]
    INPUT.SAMPLER.SIZE: 160
    SOLVER.IMS_PER_BATCH: 8
    SOLVER.MAX_ITER: 1000
  - &sampled {MODEL.ROI_HEADS.NAME: SoftNMSROIHeads}
  - &rigid {<<: *sampled, MODEL.DEFORMABLE.STAGES: 0}
  - &one_map
    <<: *rigid
    MODEL.TIMM.OUT_FEATURES: [s16]
    MODEL.TCB.IN_FEATURES: [s16]  # one map, so nothing is transferred; the block only normalises it
    MODEL.RPN.IN_FEATURES: [p4]
    MODEL.ROI_HEADS.IN_FEATURES: [p4]
  - &further {SOLVER.MAX_ITER: 400, SOLVER.BASE_LR: 0.002, TEST.OCCLUSION: True, TEST.OCCLUSION_LEVELS: [60]}
  - &erasing {INPUT.COVERING.PROBABILITY: 0.5}
  - &wide {<<: *erasing, INPUT.COVERING.AREA: [0.5, 2.5]}
  - &blocks {<<: *wide, INPUT.COVERING.GRAIN: 24, INPUT.COVERING.PROBABILITY: 0.75}

experiments:
  cpu:
    config: DeformableRCNN/cpu.yaml
  val:
    config: *quick
    seeds: *seeds
    opts: *on_val

  # The ablation, on test. Each row adds one part to the row before it.
  nwpu:
    config: *quick
    seeds: *seeds
    vary:
      - baseline: {opts: *one_map}
        tcb: {opts: *rigid, seeds: [0]}
        deformable: {opts: *sampled, seeds: [0]}
        ohem: {model_of: val, control: nwpu-baseline}
  ships:
    config: *quick
    data: suite/ships
    seeds: *seeds
    opts: *ships
    vary:
      - baseline: {opts: *one_map}
        tcb: {opts: *rigid, control: ships-baseline}
        deformable: {opts: *sampled, control: ships-tcb}
        ohem: {control: ships-deformable}

  # Random Covering. The whole model trains on, with it or without. Its ranges are chosen on val, with one seed.
  ranges:
    config: *quick
    seeds: [0]
    weights_of: {MODEL.WEIGHTS: val}
    opts: {<<: [*further, *on_val]}
    vary:
      - none: {}
        erasing: {opts: *erasing}
        wide: {opts: *wide}
        squares: {opts: {<<: *wide, INPUT.COVERING.GRAIN: 8}}
        blocks: {opts: *blocks}
        whole: {opts: {<<: *blocks, INPUT.COVERING.AREA: [1.0, 4.0]}}
  covering:
    config: *quick
    seeds: *seeds
    weights_of: {MODEL.WEIGHTS: val}
    opts: *further
    vary:
      - none: {}
        outside: {opts: {<<: *blocks, INPUT.COVERING.OUTSIDE: True}, control: covering-none}
        blocks: {opts: *blocks, control: covering-none}
