"""An equation made ready for one run: its sizes, its traces and its structure."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kst.engine.tracing.trace import nearby
from kst.equation.fields import EquationForm
from kst.equation.function import Function, Start
from kst.equation.sde import SDE
from kst.equation.structure import Structure, read_structure, with_constants


class Model:
    """Checks the shapes. If `obstacle` is not empty, the equation cannot be compiled."""

    def __init__(self, sde: SDE, stop: Callable[..., Any] | None, start: Start):
        given = {"drift": sde.drift, "diffusion": sde.diffusion, "stop": stop}
        self.functions = {k: Function(k, f, start) for k, f in given.items() if f is not None}
        if not np.iscomplexobj(start.y) and any(
            f.result.is_complex for f in self.functions.values()
        ):
            start = start._replace(y=start.y.astype(complex))
            self.functions = {k: Function(k, f.function, start) for k, f in self.functions.items()}
        self.start, self.n, self.is_complex = start, len(start.y), np.iscomplexobj(start.y)
        self._check_parameters()
        self._check_drift()
        self.m = self._count_noises(sde.noise == "diagonal")
        if stop is not None:
            self._check_stop()
        self.obstacle = next((f.obstacle for f in self.functions.values() if f.obstacle), "")
        forms = (self.functions[k].form if k in self.functions else None for k in given)
        is_diagonal = sde.noise == "diagonal"
        self.form = EquationForm(self.n, self.m, self.is_complex, sde.calculus, is_diagonal, *forms)
        self.structure: Structure = read_structure(self.form)
        if all(traces := [self.functions[role].trace for role in ("drift", "diffusion")]):
            self.structure = with_constants(self.structure, self.form, *traces)
        if is_diagonal and not (self.structure.is_diagonal and self._acts_diagonal()):
            raise ValueError(
                'With noise="diagonal", the noise of each state may depend on no other state, but '
                'here one does. Return np.diag(...) from `diffusion`, with noise="general".'
            )

    def _check_parameters(self) -> None:
        taken = {name for function in self.functions.values() for name in function.names}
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

    def _check_stop(self) -> None:
        with np.errstate(all="ignore"):
            value = self.functions["stop"](self.start.y.copy(), self.start.t, self.start.params)
        if value.dtype == bool:
            raise TypeError(
                "`stop` must return a number that falls to zero, not a boolean, so that crossings "
                "between steps can be found. For `y[0] > 2`, write `2 - y[0]`."
            )
        if value.size != 1 or value.dtype.kind == "c":
            raise ValueError(
                f"`stop` must return one real number; got {value.dtype}, {value.shape}."
            )

    def _diffusion_at(self, y: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.functions["diffusion"](y.copy(), self.start.t, self.start.params)

    def _acts_diagonal(self) -> bool:
        """Probe an untraced diffusion. Any two states fall on different sides of some bit."""
        if self.form.diffusion or self.n == 1:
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
        if self.form.diffusion:
            return self.structure.is_additive
        base, y = self._diffusion_at(self.start.y), nearby(self.start.y)
        return all(np.array_equal(self._diffusion_at(k * y), base) for k in (1, 0.5, 30, -1, -30))

    def buffers(self, params: Mapping[str, Any], swept: Mapping[str, Any]) -> dict[str, Any]:
        traced = (f.buffers(params, swept) for f in self.functions.values() if f.trace)
        return {name: array for buffers in traced for name, array in buffers.items()}
