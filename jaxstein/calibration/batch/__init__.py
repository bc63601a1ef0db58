"""Fits as the host runs them: from several starts, and for many surfaces."""

from jaxstein.runtime.old_paths import moved

# The first release had `Outcome` and `calibrate_batch` in a module of this name.
__getattr__ = moved
