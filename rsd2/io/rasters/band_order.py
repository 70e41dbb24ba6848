"""Which band is which colour, by what a file says of each: a name, a wavelength, or a satellite's band number."""

import re
from typing import Any

# Nanometres.
_NAMED = {
    "coastal|aerosol|deep.?blue": 440,
    r"red.?edge|\bre\b": 720,
    r"swir.?(2|22)\b": 2200,
    "swir|short.?wave": 1610,
    r"thermal|\b(lwir|tir)": 11000,
    r"(\b|_)(nir|ir\b)|infra.?red": 840,
    r"\bblue|^b$": 480,
    r"\bgreen|^g$": 560,
    r"\byellow": 605,
    r"\bred|^r$": 665,
}
_NUMBERED = {1: 440, 2: 480, 3: 560, 4: 665}  # of Sentinel-2, and of Landsat 8 and 9
_COLOURS = (665, 620, 700), (560, 510, 590), (480, 440, 505)  # red, green and blue: the best, the least and the most
_STATED = re.compile(r"(\d+(?:\.\d+)?)\s*(?:nm|nanomet|[uµμ]m|micro)")


def wavelengths(dataset: Any) -> dict[int, float]:
    """In nanometres, by band from 1, for those bands of which the file tells."""
    names = {band: (text or "").lower().replace("_", " ").strip() for band, text in enumerate(dataset.descriptions, 1)}
    known = {band: length for band, name in names.items() if (length := _wavelength(dataset, band, name))}
    numbers = {
        band: int(match[1]) for band, name in names.items() if (match := re.fullmatch(r"(?:sr )?b(\d+)a?", name))
    }
    # B1, B2, B3 and so on may only count the bands. B02 and B4, B3, B2 do not.
    are_counted = all(name == f"b{band}" for band, name in names.items())
    if not known and not are_counted and {2, 3, 4} <= set(numbers.values()):
        return {band: _NUMBERED.get(number, 700 + number) for band, number in numbers.items()}
    return known


def colours_first(lengths: dict[int, float], bands: list[int]) -> list[int] | None:
    """The `bands` as red, green and blue, and then the rest by wavelength. None unless it has all three colours."""
    colours = []
    for best, least, most in _COLOURS:
        fitting = [(abs(lengths[band] - best), band) for band in bands if least <= lengths.get(band, 0) <= most]
        if not fitting:
            return None
        colours.append(min(fitting)[1])
    return colours + sorted((band for band in bands if band not in colours), key=lambda band: lengths.get(band, 1e9))


def _wavelength(dataset: Any, band: int, name: str) -> float | None:
    tags = dataset.tags(band) | dataset.tags(band, "IMAGERY")
    texts = [text for key, text in tags.items() if re.fullmatch(r"(cent\w+?_?)?wavelength(_?[un]m)?", key.lower())]
    for text in [*texts, *_STATED.findall(name)]:
        if number := re.match(r"\s*\d+(\.\d+)?", text):
            return float(number[0]) * (1000 if float(number[0]) < 100 else 1)  # or else micrometres
    return next((length for pattern, length in _NAMED.items() if re.search(pattern, name)), None)
