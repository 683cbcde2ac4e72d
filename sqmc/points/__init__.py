"""Randomised quasi-Monte Carlo point sets, as ``scipy.stats.qmc`` engines.

Importing this package loads ``scipy.stats``, so other packages import it on first use.
"""

from sqmc.points.lattice import Lattice
from sqmc.points.sobol import Sobol

__all__ = ["Lattice", "Sobol"]
