"""Keeping standard output for the answer alone."""

from __future__ import annotations

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from pypsa_gas.patches import logging_to, quiet_pypsa


@contextmanager
def notes_to_stderr(quiet: bool) -> Iterator[None]:
    """Send progress, warnings and whatever a solver prints to standard error."""
    logger, handler = logging.getLogger("pypsa_gas"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    sys.stdout.flush()
    # Solvers write to the file descriptor, past `sys.stdout`.
    standard_output = os.dup(1)
    os.dup2(2, 1)
    try:
        with logging_to(handler, logger.name), quiet_pypsa(), redirect_stdout(sys.stderr):
            warnings.showwarning = lambda message, *_, **__: logger.warning("warning: %s", message)
            yield
    finally:
        os.dup2(standard_output, 1)
        os.close(standard_output)
        logger.setLevel(level)
