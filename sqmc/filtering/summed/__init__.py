"""Filters in which each particle carries a Kalman filter for the linear components."""
