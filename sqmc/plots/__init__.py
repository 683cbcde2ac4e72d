"""matplotlib figures from plain arrays, behind the results' ``plot`` methods."""

__all__: list[str] = []
