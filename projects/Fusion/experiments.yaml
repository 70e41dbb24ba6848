# python tools/run_experiments.py projects/Fusion
experiments:
  cpu:
    config: Fusion/cpu.yaml
  hard-nms:
    config: Fusion/cpu.yaml
    model_of: cpu
    opts: {MODEL.NMS.METHOD: hard}
  train-only:
    config: Fusion/cpu.yaml
    opts: &train_only {DATASETS.TRAIN: [nwpu_vhr10_train], SOLVER.MAX_ITER: 1200}  # half the images, as many epochs
  paper-loss:
    config: Fusion/cpu.yaml
    opts: &paper_loss
      <<: *train_only
      MODEL.FUSION.LOSS: paper
      MODEL.FUSION.ANCHORS: [[29, 25], [34, 38], [55, 37], [40, 54], [61, 60], [52, 101], [90, 73], [112, 135], [204, 193]]
  paper-loss-long:
    config: Fusion/cpu.yaml
    opts: {<<: *paper_loss, SOLVER.MAX_ITER: 3600}

# Table 5 of Zhuang et al. 2019, on the authors' own split.
published:
  "paper: soft-NMS":
    voc_AP-airplane: 93.4
    voc_AP-ship: 77.1
    voc_AP-storage tank: 87.5
    voc_AP-baseball diamond: 93.0
    voc_AP-tennis court: 82.7
    voc_AP-basketball court: 83.8
    voc_AP-ground track field: 83.7
    voc_AP-harbor: 82.5
    voc_AP-bridge: 72.5
    voc_AP-vehicle: 82.3
    voc_mAP: 83.8
  "paper: hard NMS":
    voc_AP-airplane: 92.9
    voc_AP-ship: 76.5
    voc_AP-storage tank: 84.9
    voc_AP-baseball diamond: 93.0
    voc_AP-tennis court: 82.4
    voc_AP-basketball court: 81.5
    voc_AP-ground track field: 83.7
    voc_AP-harbor: 81.6
    voc_AP-bridge: 70.2
    voc_AP-vehicle: 81.9
    voc_mAP: 82.9
