# What `rsd2 train --start-from shipped` runs, from that model's weights. Its own recipe spends many crops on imagery
# of other kinds, which a short run on one folder cannot spare.
_BASE_: CoarseToFine/cpu.yaml
MODEL:
  FUSION:
    ANCHORS: [[48, 48], [96, 96]]
OUTPUT_DIR: output/head_start
