"""Run a model over images with SAHI (pip install sahi), write a CSV as `rsd2 predict` does, and print the seconds.

SAHI has its own overlap of a fifth, by default its own slices of 512 px, and no extra pass over the whole image.
The model runs in Detectron2's predictor, which enlarges each slice as rsd2 does.
"""

import argparse
import csv
import time
from pathlib import Path

from PIL import Image
from sahi.models.detectron2 import Detectron2DetectionModel
from sahi.predict import get_sliced_prediction

import rsd2
from rsd2.io.writers.record import CSV_COLUMNS

THRESHOLD = 0.05


def main() -> None:
    from detectron2.engine import DefaultPredictor

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+")
    parser.add_argument("--model", required=True)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--everywhere", action="store_true", help="keep the model from skipping ground by itself")
    parser.add_argument("--config-file", help="of a stock model")
    parser.add_argument("--classes", help="its names, with commas")
    parser.add_argument("--tile", type=int, default=512)
    parser.add_argument("--set", nargs=2, action="extend", default=[])
    args = parser.parse_args()
    Image.MAX_IMAGE_PIXELS = None

    started = time.perf_counter()
    opts = ["MODEL.ROI_HEADS.SCORE_THRESH_TEST", THRESHOLD, *(["MODEL.CLOSER_THRESHOLD", 0] if args.everywhere else [])]
    cfg = rsd2.load_config(args.config_file or args.model, [*opts, "MODEL.WEIGHTS", args.model, *args.set])
    classes = args.classes.split(",") if args.classes else cfg.MODEL.CLASS_NAMES
    names = {str(number): name for number, name in enumerate(classes)}
    model = Detectron2DetectionModel(confidence_threshold=THRESHOLD, category_mapping=names, load_at_init=False)
    model.model = DefaultPredictor(cfg)
    infer = model.perform_inference
    # It would give this predictor RGB for BGR.
    model.perform_inference = lambda image: infer(image[..., ::-1])  # type: ignore[method-assign]
    with args.output.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(CSV_COLUMNS)
        for image in args.images:
            # Its default for a low threshold, which gives the better AP.
            merging = {"postprocess_type": "NMS", "postprocess_match_metric": "IOU"}
            result = get_sliced_prediction(
                image, model, args.tile, args.tile, perform_standard_pred=False, verbose=0, **merging
            )
            for item in result.object_prediction_list:
                writer.writerow([image, *item.bbox.to_xyxy(), item.category.name, item.score.value])
    print(time.perf_counter() - started)


if __name__ == "__main__":
    main()
