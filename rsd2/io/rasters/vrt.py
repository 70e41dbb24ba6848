"""The files that a VRT draws on, found without letting GDAL touch them."""

import os
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException, ElementTree

from rsd2.errors import FileError
from rsd2.io import limits

_SOURCE_TAGS = ("sourcefilename", "sourcedataset")
_CRS_TAGS = ("srs", "sourcesrs", "targetsrs", "projection")
_CRS_TEXT = re.compile(r"\s*([A-Z_]+ ?\[|EPSG:\d+\s*$|\+proj=|$)")  # and not a file or a URL to look it up in
# All that gdalbuildvrt, gdal_translate and gdalwarp write for plain sources. GDAL ignores case, and takes an attribute
# for an element. Its other elements can name files, URLs or code.
_HARMLESS = frozenset(
    """
    vrtdataset rasterxsize rasterysize subclass dataaxistosrsaxismapping coordinateepoch geotransform gcplist gcp id
    info pixel line x y z gcpz metadata mdi key domain format vrtrasterband datatype band blockxsize blockysize
    description unittype offset scale nodatavalue hidenodatavalue colorinterp colortable entry c1 c2 c3 c4
    categorynames category maskband overview overviewlist resampling simplesource complexsource averagedsource
    nodatafrommasksource kernelfilteredsource kernel size coefs normalized name relativetovrt shared sourceband
    sourceproperties srcrect dstrect xoff yoff xsize ysize nodata usemaskband scaleoffset scaleratio lut
    colortablecomponent exponent srcmin srcmax dstmin dstmax maskvaluethreshold remappedvalue histograms histitem
    histmin histmax bucketcount includeoutofrange approximate histcounts gdalwarpoptions warpmemorylimit resamplealg
    workingdatatype option transformer approxtransformer maxerror basetransformer genimgprojtransformer
    srcgeotransform srcinvgeotransform dstgeotransform dstinvgeotransform reprojecttransformer reprojectiontransformer
    options srcgcptransformer gcptransformer order reversed refine bandlist bandmapping src dst srcnodatareal
    srcnodataimag dstnodatareal dstnodataimag srcalphaband dstalphaband cutline cutlineblenddist srcovrlevel
    srctpstransformer tpstransformer srcrpctransformer rpctransformer heightoffset heightscale pixerrthreshold
    srcapproxerrorinpixel openoptions ooi
    """.split()  # noqa: SIM905 - a list would take 120 lines
)
_HARMLESS_OPTIONS = ("OVERVIEW_LEVEL", "NUM_THREADS", "GEOREF_SOURCES")
_PLAIN_KINDS = ("", "VRTWarpedDataset", "VRTWarpedRasterBand", "VRTSourcedRasterBand")


class Vrt:
    """A VRT file's XML.

    Attributes:
        sources: the local files that it names.
        doubt: what else it could make GDAL open, in words; empty if nothing.
    """

    def __init__(self, file: Path) -> None:
        if file.stat().st_size > limits.VRT_BYTES:
            raise FileError(file, f"is over the limit of {limits.VRT_BYTES:,} bytes for a VRT")
        # To GDAL a name is bytes, whatever the declared encoding. Latin-1 keeps them.
        text = re.sub(r"^(\xef\xbb\xbf)?\s*(<\?xml [^<>]*\?>)?", "", file.read_bytes().decode("latin-1"))
        try:
            root = ElementTree.fromstring(text, forbid_dtd=True)
        except (DefusedXmlException, ParseError) as error:
            raise FileError(file, f"cannot read the image: broken XML: {error}") from error
        self.doubt = ""
        self._folder = file.resolve().parent
        named = [element for element in root.iter() if element.tag.lower() in _SOURCE_TAGS]
        self.sources = list(dict.fromkeys(path for element in named if (path := self._source(element))))
        for element in root.iter():
            self._check(element)
        # GDAL has an XML parser of its own. It must have no room to see another source than we do.
        if len(re.findall("|".join(_SOURCE_TAGS), text, re.IGNORECASE)) != 2 * len(named) or "&#" in text:
            self.doubt = self.doubt or "names a source in an unusual way"

    def _source(self, element: Element) -> Path | None:
        name = os.fsdecode((element.text or "").encode("latin-1", "replace"))
        relative = [value for key, value in element.items() if key.lower() == "relativetovrt"]
        is_plain = name and name == name.strip() and not re.search(r"^/vsi|^[/\\]{2}|^\\|[<\r\n]|^.{2,}:", name)
        if not is_plain or len(element) or relative not in ([], ["0"], ["1"]):
            self.doubt = f"draws on {name.strip()[:200]}, which is not a plain file"
            return None
        return (self._folder / name if relative == ["1"] else Path(name)).absolute()

    def _check(self, element: Element) -> None:
        tag = element.tag.lower()
        attributes = {key.lower(): value for key, value in element.items()}
        for name, text in [(tag, element.text or ""), *attributes.items()]:
            if name in _CRS_TAGS and not _CRS_TEXT.match(text):
                self.doubt = f"takes its CRS from {text.strip()[:200]}"
            elif name == "subclass" and text not in _PLAIN_KINDS:
                self.doubt = f"uses {text[:60]}"
            elif name not in _HARMLESS and name not in _CRS_TAGS + _SOURCE_TAGS:
                self.doubt = f"uses <{name[:60]}>"
        if tag == "ooi" and attributes.get("key", "").upper() not in _HARMLESS_OPTIONS:
            self.doubt = "opens a source with unusual options"
        if "overview_file" in "".join([*attributes.values(), element.text or ""]).lower():
            self.doubt = "names a file of overviews"
