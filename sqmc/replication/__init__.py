"""Estimates and intervals from independent replicates, and the running of those replicates."""

from sqmc.replication.budgets import RateFit, fit_rate
from sqmc.replication.delta import delta_method
from sqmc.replication.estimate import Estimate
from sqmc.replication.quantiles import t_quantile
from sqmc.replication.running import run_replicates, usable_workers

__all__ = [
    "Estimate",
    "RateFit",
    "delta_method",
    "fit_rate",
    "run_replicates",
    "t_quantile",
    "usable_workers",
]
