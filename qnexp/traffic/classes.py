"""Which class each request belongs to."""

from qnexp.settings import Settings


class Requests(Settings):
    """The base of the `requests` options."""


class SingleRequests(Requests):
    """Every request wants one pair, unless a trace states other needs."""
