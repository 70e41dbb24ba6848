"""The same boxes as the files of every label format, for the benchmark of reading and for the tests.

A format with angles gets each box lying on its side and turned back by a quarter, so that the angle has to be applied.
"""

import csv
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from io import StringIO
from typing import Any, NamedTuple

WIDTH = 512
HEIGHT = 256
CLASSES = ("véhicule", "ship")
QUARTER = math.pi / 2


class Box(NamedTuple):
    """An object, in pixels."""

    category: int
    x: int
    y: int
    width: int
    height: int

    @property
    def name(self) -> str:
        """Its class."""
        return CLASSES[self.category]

    @property
    def sides(self) -> tuple[int, int, int, int]:
        """x1, y1, x2, y2."""
        return self.x, self.y, self.x + self.width, self.y + self.height

    @property
    def center(self) -> tuple[float, float]:
        """x, y."""
        return self.x + self.width / 2, self.y + self.height / 2

    @property
    def lying(self) -> tuple[float, float, int, int]:
        """cx, cy, w, h of the box that a quarter turn makes into this one."""
        return *self.center, self.height, self.width

    @property
    def corners(self) -> list[tuple[int, int]]:
        """Clockwise from the top left."""
        x1, y1, x2, y2 = self.sides
        return [(x1, y1), (x2, y1), (x2, y2), (x1, y2)]

    @property
    def ring(self) -> list[int]:
        """The corners as x1, y1, ... x4, y4."""
        return [value for corner in self.corners for value in corner]


Images = dict[str, list[Box]]  # by stem; each image is a PNG of WIDTH x HEIGHT
Files = dict[str, str]
Writer = Callable[[Images], Files]


def _shares(values: Sequence[float]) -> list[float]:
    return [value / (HEIGHT if place % 2 else WIDTH) for place, value in enumerate(values)]


def _each(images: Images) -> Iterator[tuple[str, Box]]:
    return ((f"{stem}.png", box) for stem, boxes in images.items() for box in boxes)


def _text(fields: Callable[[Box], Iterable[object]], separator: str = " ", extra: Files | None = None) -> Writer:
    def lines(boxes: list[Box]) -> str:
        return "".join(separator.join(map(str, fields(box))) + "\n" for box in boxes)

    return lambda images: {f"{stem}.txt": lines(boxes) for stem, boxes in images.items()} | (extra or {})


def _table(header: str, cells: Callable[[str, Box], Iterable[object]]) -> Writer:
    def write(images: Images) -> Files:
        text = StringIO()
        csv.writer(text, lineterminator="\n").writerows(cells(image, box) for image, box in _each(images))
        return {"labels.csv": (header and f"{header}\n") + text.getvalue()}

    return write


def _tags(names: str, values: Iterable[object]) -> str:
    return "".join(f"\n\t\t<{name}>{value}</{name}>" for name, value in zip(names.split(), values, strict=True))


def _xml(content: Callable[[Box], str], around: str = "<annotation>{}</annotation>", tag: str = "object") -> Writer:
    def file(boxes: list[Box]) -> str:
        return around.format("".join(f"\n\t<{tag}>{content(box)}\n\t</{tag}>" for box in boxes))

    return lambda images: {f"{stem}.xml": file(boxes) for stem, boxes in images.items()}


def _voc(tag: str, names: str, values: Callable[[Box], Iterable[object]]) -> Writer:
    """With the further tags that LabelImg writes."""
    usual = _tags("pose truncated difficult", ("Unspecified", 0, 0))
    return _xml(lambda box: f"<name>{box.name}</name>{usual}<{tag}>{_tags(names, values(box))}</{tag}>")


def _json(content: Callable[[Images], Any], name: str = "labels.json") -> Writer:
    return lambda images: {name: json.dumps(content(images), ensure_ascii=False)}


def _fair1m(box: Box) -> str:
    points = _tags("point " * 5, (f"{x},{y}" for x, y in [*box.corners, box.corners[0]]))
    name = f"<possibleresult><name>{box.name}</name></possibleresult>"
    return f"<coordinate>pixel</coordinate><type>rectangle</type>{name}<points>{points}</points>"


def _labelme_xml(box: Box) -> str:
    points = "".join(f"<pt>{_tags('x y', corner)}</pt>" for corner in box.corners)
    return f"<name>{box.name}</name><deleted>0</deleted><polygon>{points}</polygon>"


def _cvat(images: Images) -> Files:
    def shape(box: Box) -> str:
        x, y, width, height = box.lying
        sides = f'xtl="{x - width / 2}" ytl="{y - height / 2}" xbr="{x + width / 2}" ybr="{y + height / 2}"'
        return f'<box label="{box.name}" source="manual" occluded="0" {sides} rotation="90.00" z_order="0"></box>\n'

    size = f'width="{WIDTH}" height="{HEIGHT}"'
    entries = (
        f'<image name="{stem}.png" {size}>\n{"".join(map(shape, boxes))}</image>\n' for stem, boxes in images.items()
    )
    return {"annotations.xml": f"<annotations>\n{''.join(entries)}</annotations>\n"}


def _coco(images: Images) -> Any:
    return {
        "images": [{"id": number, "file_name": f"{stem}.png"} for number, stem in enumerate(images)],
        "categories": [{"id": number, "name": name} for number, name in enumerate(CLASSES)],
        "annotations": [
            {"image_id": number, "category_id": box.category, "bbox": box[1:], "iscrowd": 0}
            for number, boxes in enumerate(images.values())
            for box in boxes
        ],
    }


def _createml(images: Images) -> Any:
    def annotation(box: Box) -> Any:
        x, y = box.center
        return {"label": box.name, "coordinates": {"x": x, "y": y, "width": box.width, "height": box.height}}

    return [{"image": f"{stem}.png", "annotations": list(map(annotation, boxes))} for stem, boxes in images.items()]


def _labelme(images: Images) -> Files:
    def file(stem: str, boxes: list[Box]) -> str:
        shapes = [{"label": box.name, "points": box.corners[::2], "shape_type": "rectangle"} for box in boxes]
        return json.dumps({"shapes": shapes, "imagePath": f"{stem}.png"}, ensure_ascii=False, indent=2)

    return {f"{stem}.json": file(stem, boxes) for stem, boxes in images.items()}


def _label_studio(images: Images) -> Any:
    def result(box: Box) -> Any:
        x, y, width, height = (100 * share for share in _shares([*box.corners[1], box.height, box.width]))
        value = {"x": x, "y": y, "width": width, "height": height, "rotation": 90, "rectanglelabels": [box.name]}
        return {"original_width": WIDTH, "original_height": HEIGHT, "type": "rectanglelabels", "value": value}

    return [
        {"annotations": [{"result": list(map(result, boxes))}], "data": {"image": f"/data/upload/{stem}.png"}}
        for stem, boxes in images.items()
    ]


def _via(images: Images) -> Any:
    def region(box: Box) -> Any:
        shape = {"name": "rect", "x": box.x, "y": box.y, "width": box.width, "height": box.height}
        return {"shape_attributes": shape, "region_attributes": {"kind": box.name}}

    return {stem: {"filename": f"{stem}.png", "regions": list(map(region, boxes))} for stem, boxes in images.items()}


def _features(properties: Callable[[str, Box], Any], images: Images) -> Any:
    features = [
        {
            "type": "Feature",
            "properties": properties(image, box),
            "geometry": {"type": "Polygon", "coordinates": [[*box.corners, box.corners[0]]]},
        }
        for image, box in _each(images)
    ]
    return {"type": "FeatureCollection", "features": features}


def _xview(image: str, box: Box) -> Any:
    return {"bounds_imcoords": ",".join(map(str, box.sides)), "type_id": box.category, "image_id": image}


def _geojson(images: Images) -> Files:
    """In pixels, with a file for each image."""
    return {
        f"{stem}.geojson": json.dumps(_features(lambda _, box: {"class": box.name}, {stem: boxes}))
        for stem, boxes in images.items()
    }


def _wkt(box: Box) -> str:
    return f"POLYGON (({', '.join(f'{x} {y}' for x, y in [*box.corners, box.corners[0]])}))"


def _keras_yolo(images: Images) -> Files:
    lines = (
        " ".join([f"{stem}.png", *(",".join(map(str, (*box.sides, box.category))) for box in boxes)])
        for stem, boxes in images.items()
    )
    return {"_annotations.txt": "\n".join(lines), "_classes.txt": "\n".join(CLASSES)}


def _paligemma(images: Images) -> Files:
    def tokens(box: Box) -> str:
        x1, y1, x2, y2 = (round(1024 * share) for share in _shares(box.sides))
        return f"<loc{y1:04}><loc{x1:04}><loc{y2:04}><loc{x2:04}> {box.name}"

    entries = ({"image": f"{stem}.png", "suffix": " ; ".join(map(tokens, boxes))} for stem, boxes in images.items())
    return {"annotations.jsonl": "\n".join(json.dumps(entry, ensure_ascii=False) for entry in entries)}


def _sagemaker(images: Images) -> Files:
    def entry(stem: str, boxes: list[Box]) -> str:
        annotations = [dict(zip(("class_id", "left", "top", "width", "height"), box, strict=True)) for box in boxes]
        job = {"job": {"annotations": annotations}, "job-metadata": {"class-map": dict(enumerate(CLASSES))}}
        return json.dumps({"source-ref": f"s3://bucket/{stem}.png", **job}, ensure_ascii=False)

    return {"output.manifest": "\n".join(entry(stem, boxes) for stem, boxes in images.items())}


def _automl(image: str, box: Box) -> list[object]:
    x1, y1, x2, y2 = _shares(box.sides)
    return ["TRAIN", f"gs://bucket/{image}", box.name, x1, y1, "", "", x2, y2, "", ""]


def _yolo(box: Box) -> list[object]:
    return [box.category, *_shares([*box.center, box.width, box.height])]


_NAMES = {"classes.txt": "\n".join(CLASSES)}
_DIOR = " ".join(f"{axis}_{at}" for at in ("left_top", "right_top", "right_bottom", "left_bottom") for axis in "xy")
_HRSC = "Class_ID mbox_cx mbox_cy mbox_w mbox_h mbox_ang"

WRITERS: dict[str, Writer] = {
    "coco": _json(_coco),
    "createml": _json(_createml),
    "labelme": _labelme,
    "label-studio": _json(_label_studio),
    "via": _json(_via),
    "xview": _json(lambda images: _features(_xview, images), "xview.geojson"),
    "geojson": _geojson,
    "location-tokens": _paligemma,
    "sagemaker": _sagemaker,
    "cvat": _cvat,
    "voc": _voc("bndbox", "xmin ymin xmax ymax", lambda box: box.sides),
    "rolabelimg": _voc("robndbox", "cx cy w h angle", lambda box: (*box.lying, QUARTER)),
    "dior-r": _voc("robndbox", _DIOR, lambda box: box.ring),
    "fair1m": _xml(_fair1m, "<annotation><objects>{}</objects></annotation>"),
    "labelme-xml": _xml(_labelme_xml),
    "hrsc2016": _xml(
        lambda box: _tags(_HRSC, (box.category, *box.lying, QUARTER)),
        "<HRSC_Image><HRSC_Objects>{}</HRSC_Objects></HRSC_Image>",
        "HRSC_Object",
    ),
    "csv": _table("image_path,xmin,ymin,xmax,ymax,label", lambda image, box: (image, *box.sides, box.name)),
    "wkt": _table("image_path,label,geometry", lambda image, box: (image, box.name, _wkt(box))),
    "retinanet": _table("", lambda image, box: (image, *box.sides, box.name)),
    "airbus": _table("image_id,geometry,class", lambda image, box: (image, [*box.corners, box.corners[0]], box.name)),
    "open-images": _table(
        "ImageID,Source,LabelName,Confidence,XMin,YMin,XMax,YMax",
        lambda image, box: (image.removesuffix(".png"), "xclick", box.name, 1, *_shares(box.sides)),
    ),
    "automl": _table("", _automl),
    "keras-yolo": _keras_yolo,
    "yolo": _text(_yolo, extra=_NAMES),
    "yolo-pose": _text(lambda box: (*_yolo(box), *_shares(box.center), 2), extra=_NAMES),
    "yolo-track": _text(lambda box: (*_yolo(box), 7), extra=_NAMES),
    "dota": _text(lambda box: (*box.ring, box.name, 0)),
    "corners": _text(lambda box: (box.name, *box.ring)),
    "nwpu": _text(lambda box: (str(box.sides[:2]), str(box.sides[2:]), box.category + 1), ","),
    "kitti": _text(lambda box: (box.name, 0.0, 0, -1.5, *box.sides, 1.5, 1.6, 3.9, -2.5, 1.7, 20.5, 3.1)),
    "visdrone": _text(lambda box: (*box[1:], 1, box.category + 1, 0, 0), ","),
    "ucas-aod": _text(lambda box: (box.name, *box.ring, 90, *box[1:]), "\t"),
    "vedai": _text(lambda box: (*box.center, 1.57, box.category, 1, 0, *box.ring[::2], *box.ring[1::2])),
    "pixel": _text(lambda box: (box.name, *box.sides)),
    "pixel-xywh": _text(lambda box: (box.name, *box[1:])),
    "pixel-center": _text(lambda box: (box.name, *box.center, box.width, box.height)),
    "hrrs": _text(lambda box: (*box.sides, box.name)),
}
NEED_NAMING = ("yolo-track", "pixel-xywh", "pixel-center")  # their lines may fit another format too
