# The four steps of alternating training. The RPN's and the head's each take the paper's 80,000 in all.
_BASE_: nwpu.yaml
SOLVER:
  MAX_ITER: 160000
  STEPS: [30000, 70000, 110000, 150000]
  STAGES:
    - {NAME: rpn, FREEZE: [roi_heads], LOSSES: [loss_rpn_cls, loss_rpn_loc]}
    - {NAME: head, FREEZE: [proposal_generator], LOSSES: [loss_cls, loss_box_reg]}
    - {NAME: rpn-alone, FREEZE: [backbone, roi_heads], LOSSES: [loss_rpn_cls, loss_rpn_loc]}
    - {NAME: head-alone, FREEZE: [backbone, proposal_generator], LOSSES: [loss_cls, loss_box_reg]}
OUTPUT_DIR: output/DeformableRCNN/nwpu_alternating
