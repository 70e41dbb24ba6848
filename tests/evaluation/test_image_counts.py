import numpy as np
import pytest
from scipy import stats

import rsd2
from rsd2.evaluation.image_counts import score_image_counts
from tests.helpers import write_files


def test_errors_that_cancel_in_the_total_show_image_by_image(tmp_path, command):
    def table(counts, score=""):
        rows = (
            f"{name}.png,{10 * n},0,{10 * n + 8},8,car{score}" for name, count in counts.items() for n in range(count)
        )
        return "\n".join([f"image_path,xmin,ymin,xmax,ymax,label{score and ',score'}", *rows])

    files = {"data/a.png": (99, 20), "data/b.png": (99, 20), "data/labels.csv": table({"a": 5, "b": 5})}
    write_files(tmp_path, files | {"found.csv": table({"a": 7, "b": 3}, ",0.9")})
    scores = rsd2.evaluate("data", detections="found.csv")
    assert (scores["count_error"], scores["image_count_error"], scores["too_small"]) == (0, 40, True)
    assert scores["per_image"] == [
        {"image": f"{name}.png", "objects": 5, "detections": n} for name, n in (("a", 7), ("b", 3))
    ]
    assert "too few to tell" in command("evaluate", "data", "--detections", "found.csv")[1]


def test_with_images_of_one_size_the_margin_is_students():
    detections = np.array([98, 103, 95, 101, 99, 104])
    scores = score_image_counts(list("abcdef"), np.full(6, 100), detections)
    assert scores["count_error_margin"] == pytest.approx(
        np.ptp(stats.ttest_1samp(detections, 0).confidence_interval()) / 2
    )
    assert not scores["too_small"]
