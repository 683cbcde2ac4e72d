"""Every call for parameters is right on every hard case, or warns where it is allowed to."""

import pytest

from tests.contract.checks import PARAMETERS, keeps_the_contract
from tests.hard_cases import CASES


@pytest.mark.parametrize("call", PARAMETERS)
@pytest.mark.parametrize("name", CASES)
def test_a_call_is_right_or_warns(name, call):
    keeps_the_contract(name, call)
