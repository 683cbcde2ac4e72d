"""Estimates and intervals from independent replicates, and the running of those replicates."""

from sqmc.replication.budgets import (
    RateFit,
    Split,
    Threshold,
    budget_threshold,
    fit_rate,
    split_budget,
)
from sqmc.replication.delta import delta_method
from sqmc.replication.estimate import Estimate
from sqmc.replication.functions import correlation, ratio, standard_deviation
from sqmc.replication.intervals import confidence_interval
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.running import run_replicates, usable_workers

__all__ = [
    "Estimate",
    "RateFit",
    "Split",
    "Threshold",
    "budget_threshold",
    "confidence_interval",
    "correlation",
    "delta_method",
    "fit_rate",
    "ratio",
    "run_replicates",
    "split_budget",
    "standard_deviation",
    "t_quantile",
    "usable_workers",
]
