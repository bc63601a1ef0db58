"""Exit statuses, and the line and the status that each kind of error ends in."""

import os
import traceback

import click

from jaxstein.base.messages import Refusal
from jaxstein.runtime.executors import WorkersLost

NOT_CONVERGED, BAD_INPUT, UNFORESEEN, WORKERS_LOST, INTERRUPTED = 1, 2, 3, 4, 130


def explained(error: Exception) -> tuple[str, int]:
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return error.format_message(), BAD_INPUT
    if isinstance(error, click.ClickException):
        return f"error: {error.format_message()}", BAD_INPUT
    if isinstance(error, click.Abort):
        return "interrupted", INTERRUPTED
    if os.environ.get("JAXSTEIN_DEBUG"):
        traceback.print_exception(error)
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"error: {place}{error.strerror or error}", BAD_INPUT
    if isinstance(error, Refusal):
        return f"error: {error}", BAD_INPUT
    if isinstance(error, WorkersLost):
        return f"error: {error}", WORKERS_LOST
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "error: out of memory: lower --memory, or split the input", BAD_INPUT
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return f"error: a fault in jaxstein ({cause}); JAXSTEIN_DEBUG=1 shows where", UNFORESEEN
