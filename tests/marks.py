import pytest


def slow_except(cases, *quick):
    """Parameters of which only `quick` run by default."""
    assert all(case in cases for case in quick)
    return [
        pytest.param(
            *case if isinstance(case, tuple) else [case],
            marks=() if case in quick else pytest.mark.slow,
        )
        for case in cases
    ]
