import pytest
import torch
from detectron2.modeling import META_ARCH_REGISTRY, GeneralizedRCNN
from torch import nn

from rsd2 import Rsd2Error
from rsd2.engine.solver import build_optimizers
from rsd2.modeling import contract
from rsd2.modeling.contract import Contract, contract_of
from rsd2.modeling.nms import Suppression
from rsd2.structures.oriented import OrientedBoxes
from tests.modeling.tiny import recipe, tiny_model


def config_for(name, scale=1.0):
    cfg = recipe("Base.yaml", "MODEL.META_ARCHITECTURE", name)
    cfg.INPUT.SCALE = scale
    return cfg


@pytest.fixture
def register(monkeypatch):
    return lambda kind: monkeypatch.setitem(META_ARCH_REGISTRY._obj_map, kind.__name__, kind)


def test_a_users_model_is_a_detector_that_may_rescale_whether_or_not_it_is_registered_yet(register):
    class Mine(GeneralizedRCNN):
        pass

    register(Mine)
    for name in ("Mine", "RegisteredLater"):
        assert contract_of(config_for(name)) == Contract(gives=("instances",), rescales=True, fits_scale=False)
        contract.check_scale(config_for(name, 0.5))


@pytest.mark.parametrize(
    ("name", "remedy"), [("GeneralizedRCNN", "use 1.0, or RescaledRCNN"), ("RetinaNet", "use 1.0")]
)
def test_detectron2s_detectors_cannot_rescale(name, remedy):
    with pytest.raises(Rsd2Error, match=f"is 0.5, but {name} cannot rescale; {remedy}$"):
        contract.check_scale(config_for(name, 0.5))


def test_what_training_fits_to_the_data():
    names = "FusionDetector", "RescaledRCNN", "SSD", "RECNN", "S2Net", "SuperResolutionDetector", "GeneralizedRCNN"
    contracts = {name: contract_of(config_for(name)) for name in names}
    assert [name for name in names if contracts[name].fits_scale] == ["FusionDetector", "RescaledRCNN"]
    assert [name for name in names if contracts[name].fits_anchors] == ["FusionDetector"]


def test_flips_and_scales_multiply_the_passes_over_an_image():
    cfg = recipe("Fusion/cpu.yaml", "MODEL.FUSION.TEST_FLIPS", True, "MODEL.FUSION.TEST_SCALES", [1, 0.5])
    assert contract_of(cfg).test_passes == 5


def test_a_plain_module_gets_the_defaults():
    model = nn.ModuleDict({"backbone": nn.Linear(1, 1, bias=False), "proposal_generator": nn.Linear(1, 1, bias=False)})
    contract.start_training(model)
    contract.want_losses(model, ("loss_cls",))
    assert contract.parameter_groups(model) == {"backbone.weight": "backbone", "proposal_generator.weight": "head"}
    assert contract.pretrained_parts(model) == (model.backbone, None, None)
    assert contract.adapt_to_classes(model, model.state_dict(), ["a"], ["b"]) == {}


def test_the_solver_follows_the_groups_that_a_model_declares():
    class Mine(contract.Model):
        def __init__(self):
            super().__init__()
            self.weights = nn.ParameterList(torch.ones(size) for size in (1, 2, 3, 4))

        def parameter_group(self, name):
            return ("head", "backbone", "generator", "discriminator")[int(name[-1])]

    cfg = recipe("Base.yaml", "SOLVER.BACKBONE_LR_FACTOR", 0.1, "SOLVER.GENERATOR_LR_FACTOR", 0.2)
    factors = [
        {len(parameter): group["lr_factor"] for group in optimizer.param_groups for parameter in group["params"]}
        for optimizer in build_optimizers(cfg, Mine())
    ]
    assert factors == [{1: 1, 2: 0.1, 3: 0.2}, {4: 0.2}]


def test_the_fusion_detector_keeps_the_stored_rows_of_classes_with_the_same_name():
    model = tiny_model("Fusion/tuned.yaml", "MODEL.ROI_HEADS.NUM_CLASSES", 2)
    stored = {"head.predictors.0.bias": torch.arange(10.0, 18)}
    adapted = contract.adapt_to_classes(model, stored, ["car", "ship", "tank"], ["tank", "tree"])
    assert adapted["head.predictors.0.bias"].tolist() == [10, 11, 12, 13, 14, 17, 0]


def test_suppression_goes_through_the_declared_geometry(register):
    class Mine(contract.Model):
        @classmethod
        def contract(cls, cfg):
            return Contract(geometry=OrientedBoxes)

    register(Mine)
    suppression = Suppression.from_config(config_for("Mine"))
    crossing = torch.tensor([[[9, 9, 20, 2, degrees]] for degrees in (45.0, -45, 46)])
    _, rows = suppression(crossing, torch.tensor([[0.9], [0.8], [0.7]]), (20, 20))
    assert rows.tolist() == [0, 1]
    keys = "method iou_threshold sigma score_threshold max_detections vote_iou core"  # as exported graphs hold them
    assert list(suppression.settings) == keys.split()


def test_a_geometry_that_a_model_would_pass_over_is_refused():
    with pytest.raises(Rsd2Error, match="FusionDetector cannot have the geometry 'oriented'"):
        recipe("Fusion/tuned.yaml", "MODEL.GEOMETRY", "oriented")
    with pytest.raises(Rsd2Error, match=r"MODEL\.GEOMETRY.*'round'"):
        recipe("CoarseToFine/cpu.yaml", "MODEL.GEOMETRY", "round")
