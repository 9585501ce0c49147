"""Data-generating processes. Each draws samples, and gives its exact population."""

from mislib.designs.common_ground import CommonGround
from mislib.designs.compliers import Compliers, binary_compliers, ordered_compliers
from mislib.designs.dg17 import DiTragliaGarciaJimeno
from mislib.designs.hs20 import HaiderStephens
from mislib.designs.ks22 import KasaharaShimotsu
from mislib.designs.latent_types import LatentTypes
from mislib.designs.tz22 import TommasiZhang

__all__ = [name for name in dir() if callable(globals()[name])]
