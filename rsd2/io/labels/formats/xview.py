"""xView: one GeoJSON file, whose features have an `image_id`, a `type_id` and `bounds_imcoords`.

The last is "x1,y1,x2,y2" in pixels, and is read in place of the geometry. Classes keep their numbers, unless the
benchmark's `xview_class_labels.txt` is there.
"""

from collections import defaultdict
from pathlib import Path

from rsd2.io.folder import fold
from rsd2.io.labels.class_names import numbered_names
from rsd2.io.labels.given_splits import mark_splits
from rsd2.io.labels.reading import Reading
from rsd2.io.labels.text import expecting
from rsd2.structures.labels import Label


def find(reading: Reading) -> list[Path]:
    """The files that could be in this format."""
    return reading.folder.starting_with(
        lambda head: '"bounds_imcoords"' in head and '"features"' in head, ".geojson", ".json"
    )


def read(reading: Reading, files: list[Path]) -> None:
    """Add the files' labels to their images."""
    names = {
        str(number): name
        for path in reading.folder.with_suffix(".txt")
        if fold(path.name) == "xview_class_labels.txt"
        for number, name in numbered_names([line for _, line in reading.text.lines(path)]).items()
    }
    field = reading.folder.options.label_field or "type_id"
    for path in files:
        by_image = defaultdict(list)
        with expecting(f"features with bounds_imcoords, image_id and {field}", path):
            for number, feature in enumerate(reading.text.json(path)["features"], 1):
                properties = feature["properties"]
                x1, y1, x2, y2 = map(float, properties["bounds_imcoords"].split(","))
                where = f"feature {number}"
                name = reading.class_or_object(properties[field], path, where).removesuffix(".0")
                label = Label(names.get(name, name), (x1, y1, x2, y2), where=where)
                by_image[str(properties["image_id"])].append(label)
        for reference, labels in by_image.items():
            if image := reading.find_image(reference, path, len(labels)):
                mark_splits(reading, image, path)
                reading.add(image, labels, path)
