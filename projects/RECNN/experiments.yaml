# python tools/run_experiments.py projects/RECNN
experiments:
  cpu:
    config: RECNN/cpu.yaml
  val:
    config: RECNN/cpu.yaml
    opts: {DATASETS.TRAIN: [nwpu_vhr10_train], DATASETS.TEST: [nwpu_vhr10_val], SOLVER.MAX_ITER: 600}
    vary:
      - a: {config: RECNN/cpu_a.yaml}
        b: {config: RECNN/cpu_b.yaml}
        c: {config: RECNN/cpu_c.yaml}
        whole: {}
        alpha-0.1: {config: RECNN/cpu_c.yaml, opts: {MODEL.RECNN.SALIENCY_WEIGHT: 0.1}}
        alpha-1: {config: RECNN/cpu_c.yaml, opts: {MODEL.RECNN.SALIENCY_WEIGHT: 1}}
        alpha-1-boxes: {config: RECNN/cpu_c.yaml, opts: {MODEL.RECNN.SALIENCY_WEIGHT: 1, INPUT.MASKS.SOURCE: boxes}}
