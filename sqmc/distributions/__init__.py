"""Distributions for models: each has ``ppf`` and ``logpdf``, compiled and on arrays."""

from sqmc.distributions.base import Distribution
from sqmc.distributions.independent import Independent
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.normal import Normal
from sqmc.distributions.point_mass import PointMass

__all__ = ["Distribution", "Independent", "MvNormal", "Normal", "PointMass"]
