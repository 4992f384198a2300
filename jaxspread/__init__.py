from .ensembles.haar import Haar
from .ensembles.poisson import Poisson
from .ensembles.brownian import Brownian
from .ensembles.twirls import *
from .circuits.lattices import *
from .evolution.evolve import evolve
from .weights.observables import *
from . import gates
