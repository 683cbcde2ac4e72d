"""Likelihoods with intervals, and what is built on them. The public names are in `sqmc`."""

__all__: list[str] = []
