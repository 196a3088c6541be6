"""Solving one case of a sweep in a worker, as a direct call would, and leaving no trace there."""

from __future__ import annotations

import hashlib
import json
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

from pypsa_gas.analysis.sweeping.batch import batch_size, can_share_model, solve_batch
from pypsa_gas.components.arrays.timeline import Timeline
from pypsa_gas.components.stored.digest import input_digest
from pypsa_gas.errors import GasError, GasWarning
from pypsa_gas.io.open import open_network
from pypsa_gas.optimization.problem import Problem, checked_options, optimize
from pypsa_gas.optimization.write import warn_if_unphysical
from pypsa_gas.patches import (
    changed_options,
    copy_without_model,
    logging_to,
    only_options,
    pickled_without_model,
    quiet_pypsa,
)

Row = dict[Any, Any]
# On its way from the worker, a row that is to be saved has its case's digest under this key.
DIGEST = "pypsa_gas digest"


def error_row(error: BaseException) -> Row:
    """Return the row of a case that raised an error."""
    try:
        text = str(error)
    except Exception:
        text = "its message cannot be shown"
    return {"status": "error", "message": f"{type(error).__name__}: {text}"}


@dataclass(frozen=True)
class Job:
    """The functions, options and settings that all cases of a sweep share."""

    build: Callable[[Any], pypsa.Network] | None
    measure: Callable[[pypsa.Network], Mapping[str, Any]] | None
    options: dict[str, Any]
    # Gives each case's row in their place. It lives on in the worker, and so can keep a model.
    study: Callable[[Any], Row] | None = None
    # Where rows are kept: a digest of all that cases share, and those of the cases that are done.
    shared: str | None = None
    done: frozenset[str] = frozenset()
    # A worker starts with the default options of PyPSA and linopy, and not with the caller's.
    settings: dict[str, Any] = field(default_factory=changed_options)


def pickled(value: Any) -> bytes:
    """Return a value pickled for another process, without any linopy model in it.

    Each case is pickled by itself, so that one that cannot be sent or read fails alone.
    """
    return pickled_without_model(value, cloudpickle.Pickler)


def solve_pickled(
    job: bytes, cases: list[bytes], in_caller: bool = False
) -> tuple[list[bytes], int]:
    """Solve the first cases: one, or as many as share a model.

    Returns their rows, and how many cases could have been solved together.
    """
    waiting: list[tuple[_CaseRun, Problem]] = []
    runs, max_cases = [], 1
    for case in cases:
        runs.append(run := _CaseRun(in_caller))
        with run.isolated():
            if (problem := _solve_or_defer(run, _load_job(job), case, waiting)) is not None:
                waiting.append((run, problem))
                max_cases = batch_size(problem)
        if run.row is not None or len(waiting) >= max_cases:
            break
    if waiting:
        _solve_deferred(_load_job(job), waiting)
    return [run.pickled_row() for run in runs], max_cases if len(waiting) == len(runs) else 1


@dataclass
class _CaseRun:
    """The progress of one case, from being built to having its row."""

    in_caller: bool
    row: Row | None = None
    seconds: float = 0.0
    digest: str | None = None
    notes: dict[str, None] = field(default_factory=dict)

    @contextmanager
    def isolated(self) -> Iterator[None]:
        """Run part of a case, keeping its time, warnings and any error for its row."""
        started = time.perf_counter()
        try:
            # The same notes from every case would bury the progress bar.
            with (
                _restore_environment(),
                logging_to(logging.NullHandler(), "pypsa", "pypsa_gas"),
                warnings.catch_warnings(record=True, action="ignore") as caught,
                quiet_pypsa(),
            ):
                warnings.simplefilter("always", GasWarning)
                yield
            self.notes |= dict.fromkeys(str(w.message) for w in caught if w.category is GasWarning)
        # A case may call sys.exit. Ctrl-C reaches the caller too, which then stops the sweep.
        except BaseException as error:
            if self.in_caller and isinstance(error, KeyboardInterrupt):
                raise
            self.row = error_row(error) | {"seconds": self.seconds + time.perf_counter() - started}
        self.seconds += time.perf_counter() - started

    def is_done(self, job: Job, own: Callable[[], str]) -> bool:
        """Compute the case's digest, with `own` as its part, and tell whether its row is saved."""
        if job.shared is not None:
            self.digest = hashlib.sha256((job.shared + own()).encode()).hexdigest()[:20]
        return self.digest in job.done

    def pickled_row(self) -> bytes:
        """Return the pickled row, or an error row if it cannot be pickled."""
        assert self.row is not None
        if self.notes:
            self.row.setdefault("warning", " ".join(self.notes))
        try:
            return pickled(self.row | ({DIGEST: self.digest} if self.digest else {}))
        except Exception as error:
            return pickled(error_row(error) | {"seconds": self.seconds})


_JOB_CACHE: dict[bytes, Job] = {}


def _load_job(job: bytes) -> Job:
    """Return the unpickled job. One with a `study` is cached, so that it keeps its model."""
    if job in _JOB_CACHE:
        return _JOB_CACHE[job]
    clear_job_cache()
    if (loaded := pickle.loads(job)).study is not None:
        _JOB_CACHE[job] = loaded
    return loaded


def clear_job_cache() -> None:
    """Drop the cached job, and the model that it keeps."""
    _JOB_CACHE.clear()


def _solve_or_defer(
    run: _CaseRun, job: Job, case: bytes, waiting: list[tuple[_CaseRun, Problem]]
) -> Problem | None:
    """Solve a case, or return it checked if it can share a model with those that are waiting."""
    with only_options(job.settings):
        n = pickle.loads(case)
        if job.study:
            run.row = {} if run.is_done(job, lambda: repr(n)) else job.study(n)
            return None
        if job.build:
            n = job.build(n)
        elif callable(n) and not isinstance(n, pypsa.Network):
            n = n()
        n = open_network(n) if isinstance(n, str | os.PathLike) else n
        if not isinstance(n, pypsa.Network):
            raise GasError(f"The case is a {type(n).__name__}. Give or build a network.")
        if run.is_done(job, lambda: input_digest(n) + json.dumps(changed_options(), default=str)):
            run.row = {}
            return None
        if not job.measure and changed_options() == job.settings:
            options = checked_options(**{k: v for k, v in job.options.items() if k != "snapshots"})
            problem = Problem.checked(n, Timeline.of(n, job.options.get("snapshots")), options)
            if batch_size(problem) > 1 and (not waiting or can_share_model(waiting[0][1].n, n)):
                # A function may hand out the same network each time.
                problem.n = copy_without_model(n)
                return problem
        run.row = _solve_to_row(job, n)
        return None


def _solve_deferred(job: Job, waiting: list[tuple[_CaseRun, Problem]]) -> None:
    """Solve the waiting cases from one model, and by itself any for which that fails."""
    results = solve_batch([problem for _, problem in waiting]) if len(waiting) > 1 else iter(())
    for run, problem in waiting:
        with run.isolated(), only_options(job.settings):
            try:
                result = next(results, None)
            except Exception:
                # Whatever is wrong with one of them will be raised for that one alone.
                result = None
            if result is not None:
                warn_if_unphysical(result)
            run.row = _solve_to_row(job, problem.n) if result is None else result.to_dict()


def _solve_to_row(job: Job, n: pypsa.Network) -> Row:
    """Solve a network, and return its result and measurements as a row."""
    result = optimize(n, **job.options)
    return result.to_dict() | (dict(job.measure(n)) if job.measure and result.solved else {})


@contextmanager
def _restore_environment() -> Iterator[None]:
    """Restore the working folder and the environment variables afterwards."""
    folder, variables = os.getcwd(), dict(os.environ)
    try:
        yield
    finally:
        os.chdir(folder)
        for name in os.environ.keys() - variables.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in variables.items() if os.environ.get(k) != v})
