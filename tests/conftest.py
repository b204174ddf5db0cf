"""The marker `slow_except`, which keeps some cases of a parametrised test in the quick suite."""

from fnmatch import fnmatchcase

import pytest


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "slow_except(*patterns, every=None): mark all cases as slow, except those whose id fits "
        "one of the shell patterns, and except one in `every`, starting with the first",
    )


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    cases = yield
    if isinstance(cases, list) and cases and (mark := cases[0].get_closest_marker("slow_except")):
        quick = _quick_cases(cases, *mark.args, **mark.kwargs)
        for case in cases:
            if case not in quick:
                case.add_marker(pytest.mark.slow)
    return cases


def _quick_cases(cases, *patterns, every=None):
    quick = set(cases[::every] if every else [])
    for pattern in patterns:
        fitting = {case for case in cases if fnmatchcase(case.callspec.id, pattern)}
        if not fitting:
            raise ValueError(f"{cases[0].originalname} has no case {pattern!r} for `slow_except`.")
        quick |= fitting
    return quick
