"""Fix what a lazy run will compute at the moment of the call, and name it for Dask."""

import pickle
import uuid
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import replace

from kst.errors import optional
from kst.runtime.editions import fingerprint
from kst.runtime.job import Job


def frozen(job: Job, calls_functions: bool) -> Job:
    """A job that later edits of the user's arrays and objects do not reach.

    A compiled run has its functions' numbers already. For another, the functions are copied as they
    would be for a worker: with their closures, and with their globals if they are from a script.
    """
    model, params = copy(job.model), dict(job.ensemble.params)
    for name in params:
        with suppress(Exception):  # it may hold a lock or an open file
            params[name] = deepcopy(params[name])
    if calls_functions:
        with suppress(Exception):
            dumps = optional("cloudpickle", "dask", "`chunks=`").dumps
            model.functions = pickle.loads(dumps(model.functions))
    model.start = model.start._replace(params={**model.start.params, **params})
    return replace(job, model=model, ensemble=replace(job.ensemble, params=params))


def token(job: Job, *details: object) -> str:
    """Equal for equal runs. One with side effects, or a plugin's instance, equals no other."""
    model, ensemble, grid = job.model, job.ensemble, job.grid
    if model.obstacle or not job.method.is_named:
        return uuid.uuid4().hex
    equation = repr(model.code), model.buffers(model.start.params, {})
    if (start := ensemble.random_start) and not start.traced:
        return uuid.uuid4().hex
    drawn = start and start.traced and (repr(start.traced.program), start.traced.numbers)
    paths = ensemble.shape, ensemble.y0, ensemble.swept, drawn
    steps = grid.times, grid.breaks, grid.counts, job.source.identity
    past = job.delay and (job.delay.reach, job.delay.history and job.delay.history.identity)
    return fingerprint([equation, paths, steps, past, repr((job.method, job.rules, details))])
