"""A child that is forked after JAX has started inherits its locks but not its threads, and would hang."""

import os

from jaxstein.base.messages import Refusal
from jaxstein.runtime.compat import has_backend

_forked_with_jax = False


def refuse_if_forked() -> None:
    if _forked_with_jax:
        raise Refusal(
            "this process was forked from one that uses JAX, which would hang: "
            'start it with multiprocessing.get_context("spawn"), which is also the mp_context of a pool'
        )


def _note_fork() -> None:
    global _forked_with_jax
    _forked_with_jax = has_backend()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
