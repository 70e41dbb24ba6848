"""Store the styles with which QGIS opens a survey's layers. A layer that has a style of the user's keeps it."""

import sqlite3
from collections.abc import Sequence

from lxml.builder import E
from lxml.etree import _Element, tostring

from rsd2.io.layer_records import columns
from rsd2.io.survey.features import FeatureTable
from rsd2.io.survey.file import PURPOSES, Layers, detection_tables

_NAME = "rsd2"
_TABLE = """CREATE TABLE layer_styles (id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256), styleName TEXT(30), styleQML TEXT,
    styleSLD TEXT, useAsDefault BOOLEAN, description TEXT, owner TEXT(30), ui TEXT(30), update_time DATETIME)"""
COLOURS = "#ffe119", "#42d4f4", "#f032e6", "#bfef45", "#f58231", "#dcbeff", "#aaffc3", "#ff6b6b", "#4d8dff", "#fffac8"
_OPEN, _DONE = "#ffffff", "#2ecc71"


def store_styles(layers: Layers) -> None:
    """Colour objects by class and plots by state, and give the forms lists to choose from."""
    classes = layers.classes
    images = _list("image_path", [sheet.name for sheet in layers.imagery.sheets])
    states = [("open", _OPEN), ("done", _DONE)]
    renderer = _categories("if(\"done\", 'done', 'open')", states, is_point=False, is_dashed=False)
    _store(layers.database, "plots", renderer, _list("purpose", PURPOSES), images)
    colours = [(name, COLOURS[number % len(COLOURS)]) for number, name in enumerate(classes)] + [("", COLOURS[0])]
    for table in (layers.table("labels"), layers.table("preview"), *detection_tables(layers.database)):
        renderer = _categories("label", colours, is_point=table.has_points, is_dashed=table.name != "labels")
        _store(layers.database, table.name, renderer, *([_list("label", classes)] if classes else []), images)


def store_change_style(database: sqlite3.Connection, table: FeatureTable) -> None:
    """Colour a layer of changes by their kind."""
    colours = [("new", _DONE), ("gone", "#ff4d4d"), ("unsure", COLOURS[0]), ("kept", _OPEN)]
    renderer = _categories("change", colours, is_point=table.has_points, is_dashed=False)
    _store(database, table.name, renderer, _list("verdict", ["confirmed", "rejected"]))


def _categories(expression: str, colours: Sequence[tuple[str, str]], *, is_point: bool, is_dashed: bool) -> _Element:
    """Draw outlines alone, so that the imagery shows. The value "" stands for all others."""
    categories = E.categories()
    symbols = E.symbols()
    for number, (value, colour) in enumerate(colours):
        categories.append(E.category(value=value, label=value or "other", symbol=str(number), render="true"))
        settings = {"color": "0,0,0,0", "outline_color": colour, "outline_width": "0.3" if is_dashed else "0.5"}
        settings |= {"outline_style": "dash" if is_dashed else "solid", "name": "circle", "size": "3"}
        options = E.Option(
            *(E.Option(name=key, value=text, type="QString") for key, text in settings.items()), type="Map"
        )
        layer = E.layer(options, {"class": "SimpleMarker" if is_point else "SimpleFill"})
        symbols.append(E.symbol(layer, name=str(number), type="marker" if is_point else "fill"))
    return E("renderer-v2", categories, symbols, type="categorizedSymbol", attr=expression)


def _list(field: str, values: Sequence[str]) -> _Element:
    printable = [value for value in values if value.isprintable()]  # XML cannot hold the others
    entries = (E.Option(E.Option(name=value, value=value, type="QString"), type="Map") for value in printable)
    config = E.config(E.Option(E.Option(*entries, name="map", type="List"), type="Map"))
    return E.field(E.editWidget(config, type="ValueMap"), name=field)


def _store(database: sqlite3.Connection, layer: str, renderer: _Element, *fields: _Element) -> None:
    if not columns(database, "layer_styles"):
        database.execute(_TABLE)
        statement = "INSERT INTO gpkg_contents (table_name, data_type, identifier) VALUES (?, 'attributes', ?)"
        database.execute(statement, ["layer_styles"] * 2)
    # QGIS sets `update_time` when it saves a style, so one with none is as rsd2 left it.
    statement = "DELETE FROM layer_styles WHERE f_table_name = ? AND styleName = ? AND update_time IS NULL"
    database.execute(statement, [layer, _NAME])
    style = E.qgis(renderer, E.fieldConfiguration(*fields), version="3.22.0", styleCategories="Symbology|Fields|Forms")
    statement = """INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, f_geometry_column,
        styleName, styleQML, useAsDefault) SELECT '', '', table_name, column_name, ?, ?, 1 FROM gpkg_geometry_columns
        WHERE table_name = ? AND table_name NOT IN (SELECT coalesce(f_table_name, '') FROM layer_styles)"""
    database.execute(statement, [_NAME, tostring(style, encoding="unicode"), layer])
