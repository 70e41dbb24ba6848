"""The data sets that rsd2 knows by name, one to a file, and those that it makes from them."""

from rsd2.data.benchmarks.cowc import COWC
from rsd2.data.benchmarks.dota import DOTA
from rsd2.data.benchmarks.hrrs import HRRS
from rsd2.data.benchmarks.hrsc2016 import HRSC2016
from rsd2.data.benchmarks.nwpu_vhr10 import NWPU_VHR10
from rsd2.data.benchmarks.ogst import OGST
from rsd2.data.benchmarks.rsd_god import RSD_GOD
from rsd2.data.benchmarks.sorsi import SORSI
from rsd2.data.benchmarks.ssdd import SSDD

# By the name under which each is registered with Detectron2.
BENCHMARKS = {
    "nwpu_vhr10": NWPU_VHR10,
    "cowc": COWC,
    "ogst": OGST,
    "rsd_god": RSD_GOD,
    "sorsi": SORSI,
    "hrrs": HRRS,
    "dota": DOTA,
    "hrsc2016": HRSC2016,
    "ssdd": SSDD,
}
