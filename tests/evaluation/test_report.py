import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsd2.evaluation import report
from rsd2.evaluation.matching import Truth
from rsd2.evaluation.mistakes import find_mistakes
from tests.evaluation.cases import CLASSES, found, random_case, record, scores_of
from tests.helpers import write_files


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_each_kind_of_mistake_is_counted_once():
    places = [(40 * i, 0, 40 * i + 20, 20) for i in range(6)]
    truth = Truth.from_record(record(places[:5], [0, 0, 0, 1, 1], difficult=[0, 0, 0, 0, 1]))
    # Right; its double; the wrong class; a difficult object; background; and one under the threshold.
    detections = found([places[i] for i in (0, 0, 1, 4, 5, 2)], np.array([0, 0, 1, 1, 1, 0]))
    confusion, misses, false_positives = find_mistakes([truth], [detections], 2, threshold=0.2)
    assert confusion.tolist() == [[1, 1, 1], [0, 0, 1], [1, 1, 0]]
    assert [(m.shape.bounds[0] // 40, m.other, m.score) for m in misses] == [(1, 1, 0), (3, -1, 0), (2, -1, 0.1)]
    assert [(m.shape.bounds[0] // 40, m.other) for m in false_positives] == [(0, 0), (1, 0), (5, -1)]


@given(st.integers(0, 1000))
def test_no_threshold_beats_the_best_and_the_mistakes_agree_with_it(seed):
    records, detections = random_case(seed)
    detections = [replace(one, scores=one.scores.round(1)) for one in detections]  # with ties
    truths, best = [*map(Truth.from_record, records)], scores_of(records, detections, CLASSES)["best_threshold"]

    def f1(threshold):
        confusion, misses, false_positives = find_mistakes(truths, detections, 3, threshold)
        return 200 * confusion.trace() / (2 * confusion.trace() + len(misses) + len(false_positives))

    assert best["F1"] == pytest.approx(f1(best["score"])) == max(f1(tenths / 10) for tenths in range(11))


@pytest.mark.parametrize("box", ["5,5,25,25", "40,40,50,50"], ids=["one found", "none found"])
def test_the_page_stands_alone_and_names_stay_text(command, tmp_path, box):
    name, file = r"<script>alert(1)</script> $\nothing$ {{7*7}}", "a&b' <i>.png"
    header = "image_path,xmin,ymin,xmax,ymax,label"
    labels = f"{header}\n{file},5,5,25,25,{name}\n{file},30,5,50,25,{name}\n"
    found = f"{header},score\n{file},{box},{name},0.5\n{file},5,30,25,50,{name},0.9\n"
    write_files(tmp_path, {f"data/{file}": (60, 60), "data/labels.csv": labels, "found.csv": found})
    assert command("evaluate", "data", "--detections", "found.csv")[0] == 0
    page = Page(tmp_path / "rsd2-report.html")
    assert name in page.text and file in page.text and "script" not in page.tags
    kinds = [source.split(";")[0] for source in page.sources]
    assert kinds == ["data:image/svg+xml"] * 2 + ["data:image/jpeg"] * (2 if box.startswith("5") else 4)


def test_loss_curves_follow_the_last_run_and_skip_a_cut_line(tmp_path, monkeypatch):
    rows = [json.dumps({"iteration": step, "total_loss": loss}) for step, loss in ((19, 9), (39, 8), (59, 7), (39, 2))]
    write_files(tmp_path, {"metrics.json": "\n".join([*rows[:3], '{"iteration": 7', rows[3], '{"iteration": 0}'])})
    drawn = []
    monkeypatch.setattr(report, "_chart", lambda lines, *_, **__: drawn.append(lines))
    report.Report("run").add_losses(tmp_path / "metrics.json")
    assert drawn == [{"total_loss": ([20, 40], [9, 2])}]


def test_training_writes_a_report_with_its_losses(trained):
    text = Page(trained.with_name("report.html")).text
    assert "folder_val" in text and "loss_loc" in text
