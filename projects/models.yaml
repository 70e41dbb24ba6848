# python tools/run_experiments.py projects/models.yaml
# Scores each project's trained model on NWPU VHR-10's test split, as `--eval-only` does. Nothing is trained.
columns: [voc_mAP, voc_mAP_11pt, AP, PSNR, IoU]

experiments:
  fusion-model: {model: Fusion/nwpu.pth}
  recnn-model: {model: RECNN/nwpu.pth}
  deformable-model: {model: DeformableRCNN/nwpu.pth}
  eesrgan-model: {model: EESRGAN/nwpu.pth}
  s2net-model: {model: S2Net/nwpu.pth}
