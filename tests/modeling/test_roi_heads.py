import torch
from detectron2.modeling import build_model
from torch.testing import assert_close

import rsd2

FASTER_RCNN = {
    "MODEL.DEVICE": "cpu",
    "MODEL.BACKBONE.NAME": "build_timm_fpn_backbone",
    "MODEL.FPN.OUT_CHANNELS": 16,
    "MODEL.RPN.IN_FEATURES": ["p3", "p4"],
    "MODEL.RPN.POST_NMS_TOPK_TEST": 40,
    "MODEL.ROI_HEADS.NAME": "StandardROIHeads",
    "MODEL.ROI_HEADS.IN_FEATURES": ["p3", "p4"],
    "MODEL.ROI_HEADS.NUM_CLASSES": 2,
    "MODEL.ROI_BOX_HEAD.NAME": "FastRCNNConvFCHead",
    "MODEL.ROI_BOX_HEAD.NUM_FC": 1,
}


def detect(changes):
    torch.manual_seed(0)
    model = build_model(
        rsd2.load_config("Base.yaml", [word for pair in (FASTER_RCNN | changes).items() for word in pair])
    )
    torch.manual_seed(1)  # the two kinds of head draw their initial weights differently
    for parameter in model.roi_heads.box_predictor.parameters():
        torch.nn.init.normal_(parameter, std=0.01)
    model.train()  # batch statistics, or an untrained network's features all but vanish
    for part in (model, model.roi_heads, model.proposal_generator):
        part.training = False
    with torch.no_grad():
        return model([{"image": torch.rand(3, 96, 96) * 255}])[0]["instances"]


def test_faster_rcnn_takes_soft_nms_from_the_config():
    standard = detect({})
    hard = detect({"MODEL.ROI_HEADS.NAME": "SoftNMSROIHeads"})
    assert_close((hard.pred_boxes.tensor, hard.scores), (standard.pred_boxes.tensor, standard.scores))
    soft = detect({"MODEL.NMS.METHOD": "gaussian"})
    assert len(soft) > len(standard) > 0
    assert soft.scores[0] == standard.scores[0]
