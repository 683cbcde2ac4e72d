"""Forecasts of past data, each from what was known before it, and their scores."""
