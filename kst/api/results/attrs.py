"""The attributes that say what ran, and that repeat it."""

import json
import math

import numpy as np

from kst import registry
from kst.choosing.candidates import order_on
from kst.integrals import cuts
from kst.model.bounds import Box
from kst.noise import breaks
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.tasks.means.question import Answer, Question

MOST_BOUNDS = 64  # states, whose bounds are recorded for the plots


def attrs_of(backend: Backend) -> dict[str, object]:
    job = backend.job
    method, box = job.method, job.ensemble.box
    q = method.q if isinstance(method.q, int) else cuts.as_text(backend.expansions.used)
    if_any = {
        "seed": job.source.seed,
        "calculus": job.model.code.calculus,
        **_params_attr(job),
        "bounds": _as_text(box) if box and job.model.n <= MOST_BOUNDS else None,
        "backend": backend.name,
        "backend_reason": backend.reason or None,
    }
    return {
        "scheme": method.label,
        "scheme_reason": job.scheme_reason,
        "order": float(order_on(job, method.scheme) if job.delay else method.scheme.order),
        "integrals": registry.label(method.generator_choice),
        "q": q,
        "dt": job.grid.dt,
        "breaks": breaks.as_text(job.grid),
        **{name: value for name, value in if_any.items() if value is not None},
    }


def attrs_of_mean(question: Question, answer: Answer) -> dict[str, object]:
    attrs = attrs_of(answer.sample.backends[-1]) | {
        "seed": question.job.source.seed,
        "paths": answer.all_paths,
        "sampling": "sobol" if answer.sample.is_sobol else "random",
        "extrapolated": int(np.count_nonzero(answer.weights) > 1),
    }
    del attrs["scheme_reason"], attrs["order"]
    return (
        attrs
        | _params_attr(question.job)
        | (question.tolerance._asdict() if question.tolerance else {})
    )


def _params_attr(job: Job) -> dict[str, str]:
    """The real numbers among them, as JSON. That has no NaN, and reads 1e999 as infinity."""
    each = {k: x.item() if isinstance(x, np.generic) else x for k, x in job.ensemble.params.items()}
    pairs = [
        f"{json.dumps(name)}: {json.dumps(x).replace('Infinity', '1e999').replace('NaN', 'null')}"
        for name, x in each.items()
        if isinstance(x, int | float)
    ]
    return {"params": "{" + ", ".join(pairs) + "}"} if pairs else {}


def _as_text(box: Box) -> str:
    return json.dumps([[x if math.isfinite(x) else None for x in side.tolist()] for side in box])
