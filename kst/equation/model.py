"""An equation made ready for one run: its sizes, its traced functions and its structure."""

from collections.abc import Mapping

import numpy as np

from kst.engine.tracing.trace import nearby
from kst.equation.code import ModelCode
from kst.equation.function import Start, examine
from kst.equation.sde import SDE
from kst.equation.structure import read_structure, with_constants
from kst.types import Array, Buffers, Parameters, UserFunction


class Model:
    """Checks the shapes. If `obstacle` is not empty, the equation cannot be compiled.

    `others` are the functions that the run's rules call, by role.
    """

    def __init__(self, sde: SDE, others: Mapping[str, UserFunction], start: Start):
        given = {"drift": sde.drift, "diffusion": sde.diffusion, **others}
        self.functions = {role: examine(role, f, start) for role, f in given.items()}
        returns_complex = any(f.result.is_complex for f in self.functions.values())
        if returns_complex and not np.iscomplexobj(start.y):
            start = start._replace(y=start.y.astype(complex))
            self.functions = {role: examine(role, f, start) for role, f in given.items()}
        self.start, self.n, self.is_complex = start, len(start.y), np.iscomplexobj(start.y)
        self._check_parameters()
        self._check_drift()
        is_diagonal = sde.noise == "diagonal"
        self.m = self._count_noises(is_diagonal)
        self.obstacle = next((f.obstacle for f in self.functions.values() if f.obstacle), "")
        self.code = self._code(sde.calculus, is_diagonal)
        self.structure = read_structure(self.code)
        drift, diffusion = self.functions["drift"].traced, self.functions["diffusion"].traced
        if drift and diffusion:
            self.structure = with_constants(self.structure, drift, diffusion)
        if is_diagonal and not (self.structure.is_diagonal and self._acts_diagonal()):
            raise ValueError(
                'With noise="diagonal", the noise of each state may depend on no other state, but '
                'here one does. Return np.diag(...) from `diffusion`, with noise="general".'
            )

    def _check_parameters(self) -> None:
        taken = {name for function in self.functions.values() for name in function.call.names}
        if unused := [name for name in self.start.params if name not in taken]:
            raise ValueError(
                f"No function takes the parameter {unused[0]!r}. Declare it after (y, t) in "
                "`drift`, `diffusion` or `stop`, or take it out of `params`."
            )

    def _check_drift(self) -> None:
        shape = self.functions["drift"].result.shape
        if shape != (self.n,) and (shape or self.n > 1):
            hint = " If it is written as (t, y), swap its arguments." if not shape else ""
            raise ValueError(f"`drift` must return shape ({self.n},), like y0; got {shape}.{hint}")

    def _count_noises(self, is_diagonal: bool) -> int:
        n, shape = self.n, self.functions["diffusion"].result.shape
        if is_diagonal:
            if shape == (n,) or (n == 1 and not shape):
                return n
            raise ValueError(f'With noise="diagonal", `diffusion` must return ({n},); got {shape}.')
        if 0 not in shape and (shape[:-1] == (n,) or (n == 1 and len(shape) < 2)):
            return shape[-1] if shape else 1
        hint = ""
        if shape == (n,):
            hint = (
                ' That is ambiguous: pass noise="diagonal" if each state has its own noise, or '
                f"return a column of shape ({n}, 1) if they share one."
            )
        raise ValueError(
            f"`diffusion` must return shape ({n}, m), for m noises; got {shape}.{hint}"
        )

    def _code(self, calculus: str, is_diagonal: bool) -> ModelCode:
        functions = self.functions.items()
        programs = tuple((role, f.traced.program) for role, f in functions if f.traced)
        swept = tuple(role for role, f in functions if self.start.swept & {*f.call.names})
        return ModelCode(self.n, self.m, self.is_complex, calculus, is_diagonal, programs, swept)

    def probe(self, role: str, y: Array) -> Array:
        """A plain call at the first time, which need not stay in the function's domain."""
        with np.errstate(all="ignore"):
            return self.functions[role].call(y.copy(), self.start.t, self.start.params)

    def _diffusion_at(self, y: Array) -> Array:
        return self.probe("diffusion", y)

    def _acts_diagonal(self) -> bool:
        """Probe an untraced diffusion. Any two states fall on different sides of some bit."""
        if self.code.is_traced("diffusion") or self.n == 1:
            return True
        y = nearby(self.start.y)
        base = self._diffusion_at(y)
        if not np.array_equal(base, self._diffusion_at(y), equal_nan=True):  # it is random
            return True
        bits = [np.arange(self.n) >> bit & 1 == 1 for bit in range((self.n - 1).bit_length())]
        return all(
            np.array_equal(self._diffusion_at(np.where(kept, y, 0.97 * y))[kept], base[kept], True)
            for kept in [*bits, *map(np.invert, bits)]
        )

    def acts_additive(self) -> bool:
        """Whether the diffusion ignores the state: by its trace, or else by probing."""
        if self.code.is_traced("diffusion"):
            return self.structure.is_additive
        base, y = self._diffusion_at(self.start.y), nearby(self.start.y)
        return all(np.array_equal(self._diffusion_at(k * y), base) for k in (1, 0.5, 30, -1, -30))

    def buffers(self, params: Parameters, swept: Mapping[str, Array]) -> Buffers:
        each = (function.buffers(params, swept) for function in self.functions.values())
        return {name: array for buffers in each for name, array in buffers.items()}
