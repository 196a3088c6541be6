"""Solving one case of a sweep in a worker, as a direct call would, and leaving no trace there."""

from __future__ import annotations

import logging
import os
import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import pypsa

from pypsa_gas.errors import GasError, GasWarning
from pypsa_gas.io.open import open_network
from pypsa_gas.optimization.problem import optimize
from pypsa_gas.patches import (
    changed_options,
    logging_to,
    only_options,
    pickled_without_model,
    quiet_pypsa,
)

Row = dict[Any, Any]


def failed(error: BaseException) -> Row:
    try:
        text = str(error)
    except Exception:
        text = "its message cannot be shown"
    return {"status": "error", "message": f"{type(error).__name__}: {text}"}


@dataclass(frozen=True)
class Job:
    """What all the cases share."""

    build: Callable[[Any], pypsa.Network] | None
    measure: Callable[[pypsa.Network], Mapping[str, Any]] | None
    options: dict[str, Any]
    # Gives each case's row in their place. It lives on in the worker, and so can keep a model.
    study: Callable[[Any], Row] | None = None
    # A worker starts with the default options of PyPSA and linopy, and not with the caller's.
    settings: dict[str, Any] = field(default_factory=changed_options)


def packed(value: Any) -> bytes:
    """Pickle here, so that what cannot be sent, or read, fails its own case alone."""
    return pickled_without_model(value, cloudpickle.Pickler)


def solve_packed(job: bytes, case: bytes, in_caller: bool = False) -> bytes:
    started = time.perf_counter()
    try:
        # The same notes from every case would bury the progress bar.
        with (
            _same_place_afterwards(),
            logging_to(logging.NullHandler(), "pypsa", "pypsa_gas"),
            warnings.catch_warnings(record=True, action="ignore") as caught,
            quiet_pypsa(),
        ):
            warnings.simplefilter("always", GasWarning)
            row = _solve(_unpacked(job), case)
        if notes := dict.fromkeys(str(w.message) for w in caught if w.category is GasWarning):
            row.setdefault("warning", " ".join(notes))
        return packed(row)
    # A case may call sys.exit. Ctrl-C reaches the caller too, which then stops the sweep.
    except BaseException as error:
        if in_caller and isinstance(error, KeyboardInterrupt):
            raise
        return packed(failed(error) | {"seconds": time.perf_counter() - started})


_STUDY: dict[bytes, Job] = {}


def _unpacked(job: bytes) -> Job:
    if job in _STUDY:
        return _STUDY[job]
    forget_study()
    if (unpacked := pickle.loads(job)).study is not None:
        _STUDY[job] = unpacked
    return unpacked


def forget_study() -> None:
    _STUDY.clear()


def _solve(job: Job, packed_case: bytes) -> Row:
    with only_options(job.settings):
        n = pickle.loads(packed_case)
        if job.study:
            return job.study(n)
        if job.build:
            n = job.build(n)
        elif callable(n) and not isinstance(n, pypsa.Network):
            n = n()
        n = open_network(n) if isinstance(n, str | os.PathLike) else n
        if not isinstance(n, pypsa.Network):
            raise GasError(f"The case is a {type(n).__name__}. Give or build a network.")
        result = optimize(n, **job.options)
        return result.to_dict() | (dict(job.measure(n)) if job.measure and result.solved else {})


@contextmanager
def _same_place_afterwards() -> Iterator[None]:
    folder, variables = os.getcwd(), dict(os.environ)
    try:
        yield
    finally:
        os.chdir(folder)
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in variables.items() if os.environ.get(k) != v})
