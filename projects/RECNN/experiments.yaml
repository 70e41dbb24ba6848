# python tools/run_experiments.py projects/RECNN
definitions:
  - &paired {config: RECNN/cpu_joint.yaml, seeds: [0, 1, 2]}
  - &network_a {MODEL.RECNN.FUSION: False, MODEL.RECNN.SALIENCY_WEIGHT: 0.0, INPUT.MASKS.SOURCE: none}
  - &on_val {DATASETS.TEST: [nwpu_vhr10_val]}

experiments:
  val-a: {<<: *paired, opts: {<<: [*on_val, *network_a]}}
  val-whole: {<<: *paired, opts: *on_val, control: val-a}
  test-a: {<<: *paired, opts: *network_a, model_of: val-a}
  test-whole: {<<: *paired, model_of: val-whole, control: test-a}
