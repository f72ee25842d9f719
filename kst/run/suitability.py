"""Refuse a scheme that cannot solve the equation, before any work, and name one that can."""

from kst import defaults, registry
from kst.engine.graph import TraceError
from kst.job.job import Job
from kst.step.events.division import Events
from kst.step.rules.project import Project
from kst.step.rules.rule import Rule
from kst.step.rules.walls import Walls
from kst.step.whole_path import runs_whole_paths

IMPLICIT = {*defaults.FOR_STIFF.values(), defaults.FOR_MILDLY_STIFF, defaults.FOR_STIFF_NOISE}
_NAMES = defaults.WITHOUT_DERIVATIVES, defaults.FOR_ADDITIVE_NOISE, *defaults.LOW_ORDER.values()
WITHOUT_DERIVATIVES = "a scheme without derivatives: " + ", ".join(f'"{name}"' for name in _NAMES)


def check_suitable(job: Job) -> None:
    scheme, name, model = job.method.scheme, registry.label(job.method.scheme_choice), job.model
    if scheme.needs_additive_noise and not model.acts_additive():
        raise ValueError(
            f"{name} is for additive noise, but `diffusion` depends on the state. "
            f'Use "{defaults.WITHOUT_DERIVATIVES}", or a Taylor scheme.'
        )
    if scheme.needs_diagonal_noise and not (model.m == 1 or model.structure.is_decoupled):
        raise ValueError(
            f"{name} is for a single noise, or for diagonal noise whose size depends on no other "
            f'state. Use "{defaults.WITHOUT_DERIVATIVES}", or a Taylor scheme.'
        )
    if scheme.halvings and not job.method.basis.is_legendre:
        raise ValueError(
            f"{name} splits its steps, which takes the Legendre basis. Leave `integrals` out, or "
            f'use a scheme that does not split, such as "{defaults.TO_CHECK_GENERATORS}".'
        )
    if scheme.halvings and runs_whole_paths(scheme):
        raise ValueError(f"{name} runs whole paths, so it cannot have `halvings`.")
    if runs_whole_paths(scheme) and any(map(_moves_the_state, job.rules)):
        raise ValueError(
            f"{name} runs whole paths, so it cannot take bounds, a projection, dates or any event "
            "but a stop. Use a one-step scheme."
        )
    if scheme.needs_derivatives and not model.code.has_derivatives:
        raise TraceError(
            f"{name} needs derivatives, but {model.obstacle}. Write the function in plain NumPy "
            f"without side effects, or use {WITHOUT_DERIVATIVES}."
        )


def _moves_the_state(rule: Rule) -> bool:
    return not rule.only_stop if isinstance(rule, Events) else isinstance(rule, Walls | Project)
