"""An error or a warning that advises a call or an argument has a row in one of these tables."""

import re
import warnings

import pytest


def advice(mistake, message, *remedies):
    """A row: a call that fails, the words of its advice, and a call for each way that it names.

    A remedy must neither fail nor warn. To check its result too, let it return a comparison.
    """
    return pytest.param(mistake, message, remedies, id=message)


def each_row_of(*rows):
    """Parametrize a test of `mistake`, `message` and `remedies`."""
    return pytest.mark.parametrize(("mistake", "message", "remedies"), rows)


def follow(mistake, message, remedies):
    assert remedies
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        # torchdata 0.11 makes torch say this for every loader.
        warnings.filterwarnings("ignore", "'set_vital' is deprecated")
        with pytest.raises(Exception, match=re.escape(message)):
            mistake()
        for remedy in remedies:
            assert remedy() is not False
