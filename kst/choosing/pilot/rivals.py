"""The schemes that may be cheaper than the usual one, once the steps prove to be many."""

from collections.abc import Iterator

from kst import defaults
from kst.choosing import candidates, structure
from kst.choosing.default import by_order
from kst.runtime.job import Job


def rivals(job: Job) -> Iterator[Job]:
    """In law, weak order 2 is as good as a high strong order. Each takes a while to compile."""
    model = job.model
    lowest = defaults.LOW_ORDER[model.code.native_calculus]
    if model.obstacle:
        return
    if model.structure.is_additive or job.delay:
        plain = [*candidates.without_derivatives(job), lowest][0]
    else:
        plain = [*filter(None, [structure.for_roots(job)]), *candidates.for_means(job)[1], lowest][
            0
        ]
    yield job.with_scheme(plain, "the cheapest whose steps hold")
    for name, reason in structure.for_shorter_steps(job):
        yield job.with_scheme(name, reason)
    if model.structure.flaws:  # where a guard may be worth its cost
        yield by_order(job).job


def stiff_pair(job: Job) -> tuple[Job, Job] | None:
    """A scheme that damps fast states, and one to judge it that lets them ring.

    Either alone would agree with itself at any step that is long for those states.
    """
    ringing, *damping = candidates.for_stiffness(job) or [""]
    if not damping or job.with_scheme(ringing).method.scheme.damps_fast_noise:
        return None
    return job.with_scheme(damping[-1], "stiff"), job.with_scheme(ringing)
