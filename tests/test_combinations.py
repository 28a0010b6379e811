"""A sample of combinations in which every two options meet, held to the facts that always hold."""

import pytest

from tests import combinations

CASES = [
    pytest.param(call, choice, seed, id=f"{call}-{seed}")
    for call in combinations.OPTIONS_OF
    for seed, choice in enumerate(combinations.covering_every_pair(call))
]


@pytest.mark.filterwarnings("ignore::switchrr.SwitchWarning")
@pytest.mark.parametrize(("call", "choice", "seed"), CASES)
def test_options_are_right_together(call, choice, seed, tmp_path):
    for check in combinations.checks(call, choice, seed, tmp_path, share_drawn=0.04).values():
        check()
