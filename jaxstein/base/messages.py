"""How the library refuses an input, or says that it has not used one."""

import logging

_LOG = logging.getLogger("jaxstein")


class Refusal(ValueError):
    """Bad input, whose cause the message names. Any other `ValueError` is a fault of ours."""


def warn(message: str) -> None:
    """Through the logger, which cannot stop a program that turns Python's warnings into errors."""
    _LOG.warning("warning: %s", message)
