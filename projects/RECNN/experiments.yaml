# python tools/run_experiments.py projects/RECNN
definitions:
  - &no_fusion {MODEL.RECNN.FUSION: False}
  - &no_branch {MODEL.RECNN.SALIENCY_WEIGHT: 0.0, INPUT.MASKS.SOURCE: none}
  - &neither {<<: [*no_fusion, *no_branch]}
  - &short {SOLVER.MAX_ITER: 500, DATASETS.VAL: []}
  - &ablation {config: RECNN/cpu_joint.yaml, seeds: [3, 4, 5]}

experiments:
  # The paper's Table II.
  nwpu:
    <<: *ablation
    opts: *short
    vary:
      - a: {opts: *neither}
        b: {opts: *no_branch, control: nwpu-a}
        c: {opts: *no_fusion, control: nwpu-a}
        whole: {control: nwpu-a}
  mixed:
    <<: *ablation
    data: suite/mixed
    opts: {<<: *short, DATASETS.TEST: [folder_test]}
    vary:
      - a: {opts: *neither}
        b: {opts: *no_branch, control: mixed-a}
        c: {opts: *no_fusion, control: mixed-a}
        whole: {control: mixed-a}

  # The recipe's whole schedule.
  long:
    config: RECNN/cpu_joint.yaml
    seeds: [0, 1, 2]
    vary: [{a: {opts: *neither}, whole: {control: long-a}}]
