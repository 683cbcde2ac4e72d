from . import distributions, integration, maths, models, replication
from .errors import ModelError, ReliabilityWarning, SlowModelWarning
from .filtering.exact.kalman import KalmanResult, kalman_filter
from .filtering.next_step import Prediction
from .filtering.online import OnlineFilter, StepSummary
from .filtering.results import Draws, ExactResult, FilterResult, Forecast, Marginals, SmoothResult
from .filtering.states.batch import filter
from .filtering.states.by_unit import PanelResult
from .filtering.states.forecasting import forecast
from .filtering.states.grid_filter import GridResult, grid_filter
from .filtering.states.smoothing import smooth
from .inference.backtesting.result import BacktestResult
from .inference.backtesting.rolling import backtest
from .inference.bayes.importance.posterior import posterior
from .inference.bayes.importance.result import PosteriorResult
from .inference.bayes.pmmh import pmmh
from .inference.bayes.pmmh_result import PMMHResult
from .inference.bayes.priors import Rescaled, SquareRoot
from .inference.checking import ModelReport, check_model
from .inference.derived import Derived
from .inference.expectations import expectation, log_bayes_factor
from .inference.likelihood_function import Likelihood
from .inference.loglik import LikelihoodEstimate, loglik
from .inference.mle.fit import fit
from .inference.mle.profiles import Profile
from .inference.mle.result import FitResult
from .inference.mse import mse_curve
from .inference.mse_result import MseCurve
from .inference.panels.pooling import UnitEstimates
from .inference.scoring import Score, score
from .inference.sizing import choose_n_particles
from .integration import integrate
from .kernels.hilbert import hilbert_order
from .points import Lattice, Sobol
from .reading import TimeSeries, read_series
from .replication import Estimate, confidence_interval, delta_method
from .statespace import EulerModel, Model, covariate, interpolate, param, past, time_table
from .statespace.panel import Panel

__version__: str
__all__ = [
    "BacktestResult",
    "Derived",
    "Draws",
    "Estimate",
    "EulerModel",
    "ExactResult",
    "FilterResult",
    "FitResult",
    "Forecast",
    "GridResult",
    "KalmanResult",
    "Lattice",
    "Likelihood",
    "LikelihoodEstimate",
    "Marginals",
    "Model",
    "ModelError",
    "ModelReport",
    "MseCurve",
    "OnlineFilter",
    "PMMHResult",
    "Panel",
    "PanelResult",
    "PosteriorResult",
    "Prediction",
    "Profile",
    "ReliabilityWarning",
    "Rescaled",
    "Score",
    "SlowModelWarning",
    "SmoothResult",
    "Sobol",
    "SquareRoot",
    "StepSummary",
    "TimeSeries",
    "UnitEstimates",
    "backtest",
    "check_model",
    "choose_n_particles",
    "confidence_interval",
    "covariate",
    "delta_method",
    "distributions",
    "expectation",
    "filter",
    "fit",
    "forecast",
    "grid_filter",
    "hilbert_order",
    "integrate",
    "integration",
    "interpolate",
    "kalman_filter",
    "log_bayes_factor",
    "loglik",
    "maths",
    "models",
    "mse_curve",
    "param",
    "past",
    "pmmh",
    "posterior",
    "read_series",
    "replication",
    "score",
    "smooth",
    "time_table",
]
