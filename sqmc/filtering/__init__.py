"""Particle and exact filters, smoothing and forecasts. The public names are in `sqmc`."""

__all__: list[str] = []
