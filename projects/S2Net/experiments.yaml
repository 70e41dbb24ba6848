# python tools/run_experiments.py projects/S2Net
columns: [
  PSNR-airplane, PSNR-ship, PSNR-storage tank, PSNR,
  SSIM-airplane, SSIM-ship, SSIM-storage tank, SSIM,
  IoU-airplane, IoU-ship, IoU-storage tank, IoU,
  minutes,
]

experiments:
  bicubic: {config: S2Net/bicubic.yaml}
  srcnn: {config: S2Net/srcnn.yaml}
  sr9: {config: S2Net/sr9.yaml}
  seg8: {config: S2Net/seg8.yaml}
  cpu: {config: S2Net/cpu.yaml}
  wide:
    config: S2Net/cpu_wide.yaml
    seeds: [0, 1, 2]
    vary:
      - sr9: {opts: {MODEL.S2NET.NETWORK: sr9}}
        seg8: {opts: {MODEL.S2NET.NETWORK: seg8}, control: wide-s2net}
        s2net: {control: wide-sr9}
