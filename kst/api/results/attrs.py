"""The attributes that say what ran, and that repeat it."""

import json
import math

from kst import registry
from kst.choosing.candidates import order_on
from kst.integrals import cuts
from kst.model.bounds import Box
from kst.noise.breaks import q_with_breaks
from kst.runtime.job import Job
from kst.runtime.select import Choice

MOST_BOUNDS = 64  # states, whose bounds are recorded for the plots


def attrs_of(choice: Choice) -> dict[str, object]:
    backend, job = choice.backend, choice.backend.job
    method, box = job.method, job.ensemble.box
    q = method.q if isinstance(method.q, int) else cuts.as_text(backend.expansions.used)
    if_any = {
        "seed": job.source.seed,
        "calculus": job.model.code.calculus,
        **params_attr(job),
        "bounds": _as_text(box) if box and job.model.n <= MOST_BOUNDS else None,
        "backend": backend.name,
        "backend_reason": choice.backend_reason or None,
    }
    return {
        "scheme": registry.label(method.scheme_choice),
        "scheme_reason": choice.scheme_reason,
        "order": float(order_on(job, method.scheme) if job.delay else method.scheme.order),
        "integrals": registry.label(method.generator_choice),
        "q": q_with_breaks(q, job.grid),
        "dt": job.grid.dt,
        **{name: value for name, value in if_any.items() if value is not None},
    }


def params_attr(job: Job) -> dict[str, str]:
    numbers = {k: v for k, v in job.ensemble.params.items() if isinstance(v, int | float)}
    return {"params": json.dumps(numbers)} if numbers else {}


def _as_text(box: Box) -> str:
    return json.dumps([[x if math.isfinite(x) else None for x in side.tolist()] for side in box])
