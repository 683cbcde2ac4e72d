import functools

import pytest

from tests.statespace import graphs


@functools.cache
def _compiled(law_class, method, n_parameters):
    def apply(argument, *parameters):
        return getattr(law_class(*parameters), method)(argument)

    return graphs.Compiled(apply, 1 + n_parameters)


class Compiled:
    """A scalar law whose methods broadcast like the real one's, but run as a model's loops do."""

    def __init__(self, law_class, *parameters):
        self.law_class, self.parameters = law_class, parameters

    def ppf(self, u):
        return _compiled(self.law_class, "ppf", len(self.parameters))(u, *self.parameters)

    def logpdf(self, x):
        return _compiled(self.law_class, "logpdf", len(self.parameters))(x, *self.parameters)


@pytest.fixture(params=["arrays", "compiled"])
def build(request):
    """Makes a scalar law from its class and parameters, once for each way of running it."""
    if request.param == "compiled":
        return Compiled
    return lambda law_class, *parameters: law_class(*parameters)
