from .errors import ReliabilityWarning

__version__: str
__all__ = ["ReliabilityWarning"]
