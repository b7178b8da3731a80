"""Expected failures, for the accuracy that the model should have and does not yet reach."""

import pytest


def missed(reason):
    """Return the mark of a test that must fail by an assertion, until the model gets better."""
    return pytest.mark.xfail(strict=True, raises=AssertionError, reason=reason)


def expect_miss(request, reason):
    """Expect the rest of the running test to fail if there is a `reason`, but nothing before."""
    if reason:
        request.applymarker(missed(reason))
