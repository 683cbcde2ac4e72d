"""Every call for states is right on every hard case, or warns where it is allowed to."""

import pytest

from tests.contract.checks import STATES, keeps_the_contract
from tests.hard_cases import CASES


@pytest.mark.parametrize("call", STATES)
@pytest.mark.parametrize("name", CASES)
def test_a_call_is_right_or_warns(name, call):
    keeps_the_contract(name, call)
