import numpy as np
import shapely
from PIL import Image, ImageDraw
from shapely import affinity

from rsd2.data.benchmarks.rows import with_rows
from rsd2.structures.labels import Label, LabelledImage


def image_of(path, name, shape):
    picture = Image.new("RGB", (300, 300))
    ImageDraw.Draw(picture).polygon(shapely.get_coordinates(shape).ravel().tolist(), "white")
    picture.save(path)
    return LabelledImage(path, 300, 300, [Label(name, shape.bounds, shape)])


def test_each_copy_has_its_label_and_lies_beside_the_last(tmp_path):
    ship = affinity.rotate(shapely.box(110, 142, 190, 158), 35)
    others = (
        image_of(tmp_path / "b.png", "bridge", ship),
        image_of(tmp_path / "c.png", "ship", shapely.box(9, 9, 30, 25)),
    )
    (row,) = with_rows([image_of(tmp_path / "a.png", "ship", ship), *others], ["ship"])
    shapes = [label.shape for label in row.labels]
    assert len(shapes) >= 3 and all(np.allclose(label.box, label.shape.bounds) for label in row.labels)
    assert (shapely.distance(shapes[:-1], shapes[1:]) < 7).all()
    union = shapely.union_all(shapes)
    assert union.area > 0.9 * len(shapes) * ship.area
    y, x = np.indices((300, 300)) + 0.5
    is_white = np.asarray(Image.open(row.path))[..., 0] > 0
    assert is_white[shapely.contains_xy(union.buffer(-1.5), x, y)].all()
    assert not is_white[~shapely.contains_xy(union.buffer(2), x, y)].any()
