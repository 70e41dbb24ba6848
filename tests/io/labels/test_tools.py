"""Each labelling tool's own conventions, on files that are written as the tool writes them."""

import base64
import json
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask

from rsd2 import Rsd2Error
from tests.helpers import contents, problem_kinds
from tests.io.labels.test_formats import coco, read

IMAGE = {"a.png": (200, 100)}
# A box of 50 x 10 px around (60, 40), turned clockwise by the angle of a 3-4-5 triangle.
DEGREES = 36.86989765
RADIANS = 0.64350111
CORNERS = [43, 21, 83, 51, 77, 59, 37, 29]
UNTURNED = "<xmin>35</xmin><ymin>35</ymin><xmax>85</xmax><ymax>45</ymax>"
BLOB = np.array([[0, 1, 1], [1, 1, 0]], bool)


def voc_object(content, name="<name>car</name>"):
    return {"a.xml": f"<annotation><object>{name}{content}</object></annotation>"}


def cvat(content):
    return {
        "annotations.xml": f'<annotations><image name="a.png" width="200" height="100">{content}</image></annotations>'
    }


def labelme(*shapes):
    keys = ("label", "shape_type", "points", "group_id", "mask")
    return {
        "a.json": json.dumps(
            {"shapes": [dict(zip(keys, shape, strict=False)) for shape in shapes], "imagePath": "a.png"}
        )
    }


def results(*values):
    return [
        {"id": f"r{i}", "original_width": 200, "original_height": 100, "value": value} for i, value in enumerate(values)
    ]


def label_studio(*annotations, image="/data/upload/3/0a1b2c3d-a.png", **task):
    return {"export.json": json.dumps([{"annotations": annotations, "data": {"image": image}, **task}])}


def via(*regions):
    listed = [{"shape_attributes": shape, "region_attributes": attributes} for shape, attributes in regions]
    return {"via.json": json.dumps({"_via_img_metadata": {"a.png9": {"filename": "a.png", "regions": listed}}})}


def only_image(folder, files, **options):
    (image,) = read(folder, IMAGE | files, **options).images
    return image


def painted(label):
    return np.argwhere(mask.decode(label.mask)).tolist()


TURNED = {"x": 21.5, "y": 21, "width": 25, "height": 10, "rotation": DEGREES, "rectanglelabels": ["car"]}
CAR = {"x": 5, "y": 20, "width": 20, "height": 30, "rectanglelabels": ["car"]}
RECT = {"name": "rect", "x": 10, "y": 20, "width": 40, "height": 30}
ROTATED = {
    "CVAT": cvat(f'<box label="car" xtl="35" ytl="35" xbr="85" ybr="45" rotation="{DEGREES}"/>'),
    "CVAT's COCO": {"a.json": coco([{"bbox": [35, 35, 50, 10], "attributes": {"rotation": DEGREES}}])},
    "CVAT's VOC": voc_object(
        f"<bndbox>{UNTURNED}</bndbox><attributes><attribute><name>rotation</name><value>{DEGREES}</value>"
        "</attribute></attributes>"
    ),
    "CVAT's LabelMe": voc_object(
        "<type>bounding_box</type><polygon><pt><x>35</x><y>35</y></pt><pt><x>85</x><y>45</y></pt></polygon>"
        f"<attributes>occluded=False, rotation={DEGREES}</attributes>"
    ),
    "Detectron2": {"a.json": coco([{"bbox": [60, 40, 50, 10, -DEGREES], "bbox_mode": 4}])},
    "Label Studio": label_studio({"result": results(TURNED)}),
    "Label Studio's JSON-MIN": {"export.json": json.dumps([{"img": "s3://bucket/a.png?sign=1", "label": [TURNED]}])},
    "Label Studio's CSV": {
        "export.csv": 'annotation_id,image,label\n1,/data/local-files/?d=x/a.png,"{}"\n,b.png,\n'.format(
            json.dumps([TURNED]).replace('"', '""')
        )
    },
    "AnyLabeling": labelme(("car", "rotation", np.reshape(CORNERS, (4, 2)).tolist())),
    "roLabelImg": voc_object(f"<robndbox><cx>60</cx><cy>40</cy><w>50</w><h>10</h><angle>{RADIANS}</angle></robndbox>"),
    "SSDD": voc_object(
        "<rotated_bndbox><rotated_bbox_cx>60</rotated_bbox_cx><x1>43</x1><y1>21</y1><x2>83</x2><y2>51</y2>"
        "<x3>77</x3><y3>59</y3><x4>37</x4><y4>29</y4></rotated_bndbox>"
    ),
    "HRSC2016": {
        "a.xml": "<HRSC_Image><HRSC_Object><Class_ID>7</Class_ID><mbox_cx>60</mbox_cx><mbox_cy>40</mbox_cy>"
        f"<mbox_w>50</mbox_w><mbox_h>10</mbox_h><mbox_ang>{RADIANS}</mbox_ang></HRSC_Object></HRSC_Image>",
        "sysdata.xml": "<Set><HRSC_Class><Class_ID>7</Class_ID><Class_EngName>car</Class_EngName></HRSC_Class></Set>",
    },
    "Ultralytics": {"a.txt": "0 .215 .21 .415 .51 .385 .59 .185 .29", "classes.txt": "car"},
    "Ultralytics in pixels": {"a.txt": "0 43 21 83 51 77 59 37 29", "classes.txt": "car"},
    "degrees in a table": {"t.csv": f"image,cx,cy,w,h,angle,class\na,60,40,50,10,{DEGREES},car"},
    "a long title": {"t.csv": f"image,cx,cy,w,h,Rotation Angle (deg),class\na,60,40,50,10,{DEGREES},car"},
    "corners from 0": {"t.csv": "image,x0,y0,x1,y1,x2,y2,x3,y3,class\na,43,21,83,51,77,59,37,29,car"},
    "radians in a table": {"t.csv": f"image,x,y,w,h,theta,class\na,60,40,50,10,{RADIANS},car"},
    "corners after rsd2's columns": {
        "t.csv": "image_path,xmin,ymin,xmax,ymax,label,x1,y1,x2,y2,x3,y3,x4,y4\n"
        "a,37,21,83,59,car,43,21,83,51,77,59,37,29"
    },
}


@pytest.mark.parametrize("tool", ROTATED)
def test_a_rotated_box_keeps_its_corners(tmp_path, tool):
    (label,) = only_image(tmp_path, ROTATED[tool]).labels
    assert (label.name, label.is_rotated) == ("car", True)
    assert (label.corners, label.box) == (pytest.approx(CORNERS, abs=1e-5), pytest.approx((37, 21, 83, 59), abs=1e-5))


@pytest.mark.parametrize(
    "files",
    [
        cvat('<ellipse label="car" cx="60" cy="40" rx="10" ry="20" rotation="90"/>'),
        label_studio({"result": results({"x": 30, "y": 40, "radiusX": 10, "radiusY": 10, "ellipselabels": ["car"]})}),
        via(({"name": "ellipse", "cx": 60, "cy": 40, "rx": 10, "ry": 20, "theta": 1.5707963}, {"kind": "car"})),
    ],
)
def test_ellipses(tmp_path, files):
    assert contents(read(tmp_path, IMAGE | files)) == {"a.png": [("car", 40, 30, 80, 50)]}


@pytest.mark.parametrize(
    "files",
    [
        labelme(("car", "circle", [[60, 40], [63, 44]])),
        via(({"name": "circle", "cx": 60, "cy": 40, "r": 5}, {"kind": "car"})),
        {"t.csv": "image,x,y,radius,class\na,60,40,5,car"},
    ],
)
def test_circles(tmp_path, files):
    assert contents(read(tmp_path, IMAGE | files)) == {"a.png": [("car", 55, 35, 65, 45)]}


@pytest.mark.parametrize(
    "files",
    [
        cvat('<points label="car" points="60,40"/>'),
        labelme(("car", "point", [[60, 40]])),
        label_studio({"result": results({"x": 30, "y": 40, "width": 0.4, "keypointlabels": ["car"]})}),
        via(({"name": "point", "cx": 60, "cy": 40}, {"kind": "car"})),
        voc_object("<polygon><pt><x>60</x><y>40</y></pt></polygon>"),
        {"person_keypoints_default.json": coco([{"bbox": [60, 40, 0, 0], "keypoints": [60, 40, 2]}])},
        {"t.csv": "image,x,y,class\na,60,40,car"},
        {"t.csv": "image,width,height,x,y,class\na,200,100,60,40,car"},
        {"t.csv": "image,xmin,ymin,xmax,ymax,label,x,y\na,60,40,60,40,car,60,40"},
    ],
)
def test_points(tmp_path, files):
    dataset = read(tmp_path, IMAGE | files)
    (image,) = dataset.images
    assert (dataset.classes, image.labels, [point.box for point in image.points]) == (["car"], [], [(60, 40, 60, 40)])


@pytest.mark.parametrize(
    "files",
    [
        labelme(("__ignore__", "rectangle", [[10, 20], [50, 50]])),
        {"a.txt": "DontCare -1 -1 -10 10 20 50 50 -1 -1 -1 -1000 -1000 -1000 -10"},
        {"a.txt": "10,20,40,30,0,0,0,0,"},
        {"a.txt": "10,20,40,30,0,11,0,1"},
        {"a.json": coco([{"bbox": [10, 20, 40, 30], "ignore": 1}])},
        {"a.json": coco([{"bbox": [10, 20, 40, 30]}], {0: "ignored regions"})},
    ],
)
def test_ignored_regions_are_no_class(tmp_path, files):
    dataset = read(tmp_path, IMAGE | files)
    (image,) = dataset.images
    assert (dataset.classes, image.labels, [region.box for region in image.ignored]) == ([], [], [(10, 20, 50, 50)])


def png_text(values):
    file = BytesIO()
    Image.fromarray(values).save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode()


def brush(values):
    """Label Studio's stream of bits, with every run a repeat but for a last one that lists its values."""
    flat = np.repeat(values.ravel(), 4) * 255
    starts = [0, *np.flatnonzero(np.diff(flat[:-2])) + 1, len(flat) - 2]
    runs = "".join(
        f"111{length - 1:016b}{flat[start]:08b}" for start, length in zip(starts, np.diff(starts), strict=False)
    )
    bits = f"{len(flat):032b}00111{2:04b}{3:04b}{7:04b}{15:04b}{runs}000001{0:016b}"
    return np.packbits([bit == "1" for bit in bits]).tolist()


@pytest.mark.parametrize(
    "files",
    [
        cvat('<mask label="car" rle="1, 4, 1" left="30" top="50" width="3" height="2"/>'),
        labelme(("car", "mask", [[30, 50], [32, 51]], None, png_text(BLOB))),
        label_studio({"result": results({"rle": brush(np.pad(BLOB, [(50, 48), (30, 167)])), "brushlabels": ["car"]})}),
        {"t.csv": "ImageId,EncodedPixels\na.png,3052 1 3151 2 3251 1"},
    ],
)
@pytest.mark.filterwarnings("ignore:__array__")
def test_masks(tmp_path, files):
    (label,) = only_image(tmp_path, files).labels
    assert (label.box, painted(label)) == ((30, 50, 33, 52), [[50, 31], [50, 32], [51, 30], [51, 31]])


@pytest.mark.parametrize(
    "files",
    [
        cvat(
            '<polygon label="car" points="1,1;9,1;5,5" group_id="2"/>'
            '<polygon label="car" points="20,9;30,9;25,5" group_id="2"/>'
        ),
        labelme(("car", "polygon", [[1, 1], [9, 1], [5, 5]], 0), ("car", "polygon", [[20, 9], [30, 9], [25, 5]], 0)),
    ],
)
def test_grouped_polygons_are_one_object(tmp_path, files):
    (label,) = only_image(tmp_path, files).labels
    assert (label.box, len(label.rings)) == ((1, 1, 30, 9), 2)


@pytest.mark.parametrize(
    ("files", "kind"),
    [
        (cvat('<polyline label="road" points="1,1;9,9"/><tag label="day"/>'), "not an area"),
        (labelme(("road", "linestrip", [[1, 1], [9, 9]])), "not an area"),
        (via(({"name": "polyline", "all_points_x": [1, 9], "all_points_y": [1, 9]}, {})), "not an area"),
        (labelme(("_background_", "rectangle", [[1, 1], [9, 9]])), "background"),
        (cvat('<points label="car" points="600,40"/>'), "point outside the image"),
    ],
)
def test_what_is_no_object_is_reported(tmp_path, files, kind):
    dataset = read(tmp_path, IMAGE | files)
    assert (dataset.images[0].objects, problem_kinds(dataset)) == ([], [kind])


@pytest.mark.parametrize(
    "files",
    [
        voc_object(f"<bndbox>{UNTURNED}<angle>30</angle></bndbox>"),
        voc_object(f"<bndbox>{UNTURNED}</bndbox><rotated_box><rot>1</rot></rotated_box>"),
        {"a.json": coco([{"bbox": [35, 35, 50, 10], "angle": 0.5}])},
        {"t.csv": "image,cx,cy,w,h,heading,class\na,60,40,50,10,30,car"},
        {"t.csv": "image,xmin,ymin,xmax,ymax,angle,class\na,35,35,85,45,30,car"},
    ],
)
def test_an_angle_of_no_known_convention_is_reported(tmp_path, files):
    dataset = read(tmp_path, IMAGE | files)
    assert (contents(dataset), problem_kinds(dataset)) == ({"a.png": [("car", 35, 35, 85, 45)]}, ["angle not applied"])


def test_a_deleted_object_is_none(tmp_path):
    assert only_image(tmp_path, voc_object(f"<deleted>1</deleted><segm><box>{UNTURNED}</box></segm>")).labels == []


TRACK = """<annotations><meta><task><size>3</size><start_frame>0</start_frame><stop_frame>2</stop_frame></task></meta>
<track id="0" label="car"><box frame="1" outside="0" xtl="1" ytl="2" xbr="3" ybr="4"/>
<box frame="2" outside="1" xtl="1" ytl="2" xbr="3" ybr="4"/></track></annotations>"""


@pytest.mark.parametrize("names", [[f"frame_00000{number}.PNG" for number in range(3)], ["a.png", "b.png", "c.png"]])
def test_a_cvat_track_is_in_the_frames_where_it_is_not_outside(tmp_path, names):
    dataset = read(tmp_path, {f"images/{name}": (9, 9) for name in names} | {"annotations.xml": TRACK})
    assert contents(dataset) == {names[0]: [], names[1]: [("car", 1, 2, 3, 4)], names[2]: []}


def test_the_subsets_of_a_cvat_project_are_splits(tmp_path):
    images = "".join(
        f'<image name="a.png" subset="{subset}"><box label="{subset}" xtl="1" ytl="2" xbr="3" ybr="4"/></image>'
        for subset in ("Train", "Validation")
    )
    files = {"images/Train/a.png": (9, 9), "images/Validation/a.png": (9, 9)}
    dataset = read(tmp_path, files | {"annotations.xml": f"<annotations>{images}</annotations>"})
    assert {split: images[0].labels[0].name for split, images in dataset.splits.items()} == {
        "train": "Train",
        "val": "Validation",
    }


def test_label_studio_reads_one_finished_annotation(tmp_path):
    bus = CAR | {"rectanglelabels": ["bus"]}
    annotations = [
        {"result": results(CAR), "updated_at": "2024-02"},
        {"result": results(bus), "updated_at": "2024-01"},
        {"result": results(bus), "updated_at": "2024-03", "was_cancelled": True},
    ]
    dataset = read(tmp_path, IMAGE | label_studio(*annotations, predictions=[{"result": results(bus)}]))
    assert (contents(dataset), problem_kinds(dataset)) == (
        {"a.png": [("car", 10, 20, 50, 50)]},
        ["several annotations"],
    )


def test_label_studio_joins_a_shape_with_the_class_of_another_tool(tmp_path):
    shape = {key: CAR[key] for key in ("x", "y", "width", "height")}
    parts = [part | {"id": "one"} for part in results(shape, shape | {"labels": ["car"]}, {"choices": ["sunny"]})]
    assert contents(read(tmp_path, IMAGE | label_studio({"result": parts}))) == {"a.png": [("car", 10, 20, 50, 50)]}


def test_label_studio_renames_uploads_but_a_date_is_no_hash(tmp_path):
    files = {"my quay (1).png": (9, 9), "b.png": (9, 9)}
    files |= dict.fromkeys(["labels/0a1b2c3d-my_quay_1.txt", "labels/20240131-b.txt"], "0 .5 .5 1 1")
    notes = {"classes.txt": "car", "notes.json": '{"categories": [{"id": 0, "name": "car"}]}'}
    assert contents(read(tmp_path, files | notes)) == {"b.png": [], "my quay (1).png": [("car", 0, 0, 9, 9)]}


def test_via_asks_which_attribute_is_the_class(tmp_path):
    files = IMAGE | via((RECT, {"colour": "red", "sort": {"car": True, "bus": False}, "note": ""}))
    with pytest.raises(Rsd2Error, match="any of colour, sort; choose one with --label-field"):
        read(tmp_path, files)
    assert contents(read(tmp_path, files, label_field="Sort")) == {"a.png": [("car", 10, 20, 50, 50)]}


@pytest.mark.parametrize(
    "files",
    [
        {
            "via.json": json.dumps(
                {
                    "a": {
                        "filename": "a.png",
                        "regions": {"0": {"shape_attributes": RECT, "region_attributes": {"x": "car"}}},
                    }
                }
            )
        },
        {
            "via.csv": '#filename,region_shape_attributes,region_attributes\na.png,"{}","{{""x"":""car""}}"\n'.format(
                json.dumps(RECT).replace('"', '""')
            )
        },
        {"t.csv": 'id,image_id,class,bounds\n1,a,car,"(10, 20, 50, 50)"'},
        {"t.csv": 'image_id,width,height,bbox,class\na,200,100,"[10.0, 20.0, 40.0, 30.0]",car'},
        {"t.csv": "image,xmin,ymin,xmax,ymax,labels\na,.05,.2,.25,.5,car"},
        {"t.csv": "image,x0,y0,x1,y1,class\na,10,20,50,50,car"},
        {"t.csv": "image,x1,y1,x2,y2,x3,y3,class\na,10,20,50,30,20,50,car"},
        {"a.json": coco([{"bbox": [0.05, 0.2, 0.2, 0.3]}])},
        {"a.json": coco([{"bbox": [10, 20, 50, 50], "segmentation": [[10, 20, 50, 30, 20, 50]]}])},
        {"a.json": coco([{"bbox": [30, 35, 40, 30], "segmentation": [[10, 20, 50, 30, 20, 50]]}])},
        {"a.json": coco([{"bbox": [10, 20, 50, 50], "bbox_mode": "BoxMode.XYXY_ABS"}])},
        {"a.jsonl": '{"image": "a.png", "prefix": "<OD>", "suffix": "car<loc_50><loc_200><loc_250><loc_500>"}'},
        {"a.txt": "0 .15 .35 .2 .3 .1 .3 .2 .4", "data.yaml": "kpt_shape: [2, 2]\nnames: [car]"},
        {
            "labels/a.txt": "3 0 0 0 10 20 50 50 0 0 0 0 0 0 0",
            "esri_model_definition.emd": '{"Classes": [{"Value": 3, "Name": "car"}]}',
        },
        {
            "a.xml": "<annotation><object><name>3</name><bndbox><xmin>10</xmin><ymin>20</ymin><xmax>50</xmax>"
            "<ymax>50</ymax></bndbox></object></annotation>",
            "esri_accumulated_stats.json": '{"Classes": [{"ClassValue": 3, "ClassName": "car"}]}',
        },
        {
            "boxes.csv": "ImageID,Source,LabelName,Confidence,XMin,XMax,YMin,YMax\na,xclick,/m/0k4j,1,.05,.25,.2,.5",
            "class-descriptions-boxable.csv": "/m/0k4j,car",
        },
        {
            "x.geojson": '{"features": [{"properties": {"bounds_imcoords": "10,20,50,50", "type_id": 18, '
            '"image_id": "a.tif"}}]}',
            "xview_class_labels.txt": "11:plane\n18:car",
        },
    ],
)
def test_further_ways_to_write_one_box(tmp_path, files):
    assert contents(read(tmp_path, IMAGE | files)) == {"a.png": [("car", 10, 20, 50, 50)]}


def test_a_project_of_via_3(tmp_path):
    regions = [[2, 10, 20, 40, 30], [8, 10, 30, 20, 20, 50, 40, 30, 50], []]
    project = {
        "attribute": {"1": {"aname": "sort", "options": {"0": "bus", "1": "car"}}},
        "file": {"4": {"fname": "a.png"}},
        "view": {"7": {"fid_list": [4]}},
        "metadata": {f"7_{i}": {"vid": "7", "xy": xy, "av": {"1": "1"}} for i, xy in enumerate(regions)},
    }
    labels = only_image(tmp_path, {"project.json": json.dumps(project)}).labels
    assert [label[:3] for label in labels] == [("car", (10, 20, 50, 50), None)] * 2


def test_automl_states_the_split_and_may_give_four_corners(tmp_path):
    image = only_image(tmp_path, {"t.csv": "VALIDATE,gs://bucket/a.png,car,.05,.2,.25,.2,.25,.5,.05,.5"})
    assert (image.splits, image.labels[0].box) == ({"val"}, (10, 20, 50, 50))


def test_open_images_groups_are_crowds(tmp_path):
    table = "ImageID,LabelName,XMin,XMax,YMin,YMax,IsGroupOf\na,car,0,.5,0,.5,1\na,car,0,.5,0,.5,0"
    assert [label.crowd for label in only_image(tmp_path, {"t.csv": table}).labels] == [True, False]


def test_ucas_aod_takes_its_classes_from_folders(tmp_path):
    line = "\t".join(f"{value:e}" for value in [*CORNERS, 37, 37, 21, 46, 38])
    files = {
        f"{name}/P1.{end}": content for name in ("CAR", "PLANE") for end, content in (("png", (99, 99)), ("txt", line))
    }
    assert [(image.path.parent.name, image.labels[0].name) for image in read(tmp_path, files).images] == [
        ("CAR", "CAR"),
        ("PLANE", "PLANE"),
    ]


def test_vedai_labels_the_colour_image_of_its_own_size(tmp_path):
    line = "60 40 0.64 9 1 0 43 83 77 37 21 51 59 29"
    files = {f"Vehicules{side}/007_{band}.png": (99, 99) for side in (512, 1024) for band in ("co", "ir")}
    files |= {"Annotations512/007.txt": line, "Annotations512/annotation512.txt": f"007 {line}"}
    (image,) = read(tmp_path, files).images
    assert (image.path, image.labels[0].corners) == (tmp_path / "Vehicules512/007_co.png", CORNERS)
