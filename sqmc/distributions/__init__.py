"""Distributions for models: each has ``ppf`` and ``logpdf``, compiled and on arrays."""

from sqmc.distributions.autoregression import stationary
from sqmc.distributions.base import Distribution
from sqmc.distributions.beta import Beta
from sqmc.distributions.beta_binomial import BetaBinomial
from sqmc.distributions.binomial import Binomial
from sqmc.distributions.categorical import Categorical
from sqmc.distributions.censored import Censored
from sqmc.distributions.components import join
from sqmc.distributions.diffuse import Diffuse
from sqmc.distributions.euler_multinomial import EulerMultinomial
from sqmc.distributions.exponential import Exponential
from sqmc.distributions.gamma import Gamma
from sqmc.distributions.gamma_white_noise import GammaWhiteNoise
from sqmc.distributions.independent import Independent
from sqmc.distributions.inverse_gamma import InverseGamma
from sqmc.distributions.laplace import Laplace
from sqmc.distributions.log_normal import LogNormal
from sqmc.distributions.mixture import Mixture, ZeroInflated
from sqmc.distributions.multinomial import Multinomial
from sqmc.distributions.multivariate_normal import MvNormal
from sqmc.distributions.negative_binomial import NegativeBinomial, NegativeBinomialByMean
from sqmc.distributions.normal import Normal
from sqmc.distributions.point_mass import PointMass
from sqmc.distributions.poisson import Poisson
from sqmc.distributions.rounded_normal import RoundedNormal
from sqmc.distributions.student_t import StudentT
from sqmc.distributions.truncated_normal import TruncatedNormal
from sqmc.distributions.uniform import Uniform

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Censored",
    "Diffuse",
    "Distribution",
    "EulerMultinomial",
    "Exponential",
    "Gamma",
    "GammaWhiteNoise",
    "Independent",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MvNormal",
    "NegativeBinomial",
    "NegativeBinomialByMean",
    "Normal",
    "PointMass",
    "Poisson",
    "RoundedNormal",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "ZeroInflated",
    "join",
    "stationary",
]
