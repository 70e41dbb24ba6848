# python tools/run_experiments.py projects/comparison.yaml
# The five systems and the default detector. Each trains for 2,000 steps on NWPU VHR-10's train and val splits.
columns: [voc_mAP, AP, PSNR, IoU, minutes]

definitions:
  - &steps {SEED: 0, SOLVER.MAX_ITER: 2000, DATASETS.VAL: []}
  - &same {<<: *steps, DATASETS.TRAIN: [nwpu_vhr10_trainval], INPUT.SAMPLER.SIZE: 256}

experiments:
  fusion: {config: Fusion/cpu.yaml, opts: *same}
  recnn: {config: RECNN/cpu_joint.yaml, opts: *same}
  deformable: {config: DeformableRCNN/cpu_quick.yaml, opts: *same}
  default:
    data: NWPU VHR-10 dataset
    opts: {<<: *steps, DATASETS.TRAIN: [folder_trainval], DATASETS.TEST: [folder_test]}
  eesrgan: {config: EESRGAN/cpu.yaml, opts: *steps}
  s2net: {config: S2Net/cpu.yaml, opts: *steps}
