"""The transforms of `numpy.fft` and `scipy.fft`, from a complex one along one axis."""

import math
import sys
from collections.abc import Callable, Sequence
from functools import cache, partial
from types import ModuleType
from typing import Literal, cast

import numpy as np

from kst import budgets
from kst.engine.ir import fourier
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import LargeArray, as_array, check_size
from kst.engine.tracing.symbols import Complex, Substitute, parts_of, symbol
from kst.types import Array

Norm = Literal["backward", "ortho", "forward"] | None
Axes = Sequence[int] | None
AlongOneAxis = Callable[[Array, int | None, int, Norm], Array]

SCIPYS_OPTIONS = {"overwrite_x", "workers"}  # which do not change a result


def fft(a: Array, n: int | None = None, axis: int = -1, norm: Norm = None) -> Array:
    a = _with_length(a, n, axis)
    return _scaled(_transform(a, axis % a.ndim, False), a.shape[axis], norm, "forward")


def ifft(a: Array, n: int | None = None, axis: int = -1, norm: Norm = None) -> Array:
    a = _with_length(a, n, axis)
    return _scaled(_transform(a, axis % a.ndim, True), a.shape[axis], norm, "backward")


def rfft(a: Array, n: int | None = None, axis: int = -1, norm: Norm = None) -> Array:
    if as_array(a).dtype.kind == "c":
        raise TraceError("it gives complex numbers to a real Fourier transform")
    spectrum = fft(a, n, axis, norm)
    return _with_length(spectrum, spectrum.shape[axis] // 2 + 1, axis)


def irfft(a: Array, n: int | None = None, axis: int = -1, norm: Norm = None) -> Array:
    """The modes that are left out mirror those given, and so double their real part."""
    n = 2 * (as_array(a).shape[axis] - 1) if n is None else n
    a = _with_length(a, n // 2 + 1, axis)
    copies = np.where(2 * np.arange(n // 2 + 1) % n == 0, 1.0, 2.0)
    return ifft(a * _along(copies, axis, a.ndim), n, axis, norm).real


def _along_several(
    last: AlongOneAxis,
    others: AlongOneAxis,
    default_axes: Axes,
    a: Array,
    s: Axes = None,
    axes: Axes = None,
    norm: Norm = None,
) -> Array:
    a = cast(Array, as_array(a))
    if axes is None:
        axes = default_axes or range(-(a.ndim if s is None else len(s)), 0)
    if s is not None and (len(s) != len(axes) or min(s) < 1):
        raise TraceError("this use of `s` in a Fourier transform cannot be traced")
    passes = [
        (last if k == len(axes) - 1 else others, None if s is None else s[k], axis)
        for k, axis in enumerate(axes)
    ]
    for transform, n, axis in passes if last is irfft else passes[::-1]:
        a = transform(a, n, axis, norm)
    return a


def _with_length(a: Array, n: int | None, axis: int) -> Array:
    """Cut, or padded with zeros."""
    a = cast(Array, as_array(a))
    if n is None or n == a.shape[axis]:
        return a
    if n < 1:
        raise TraceError("it asks for a Fourier transform of no points")
    axis %= a.ndim
    if n < a.shape[axis]:
        return a[(slice(None),) * axis + (slice(n),)]
    zeros = np.zeros((*a.shape[:axis], n - a.shape[axis], *a.shape[axis + 1 :]))
    return np.concatenate([a, zeros], axis)


def _scaled(a: Array, n: int, norm: Norm, direction: Norm) -> Array:
    if norm not in (None, "backward", "ortho", "forward"):
        raise TraceError(f"it asks for the norm {norm!r}")
    if norm == "ortho":
        return a * (1 / math.sqrt(n))
    return a * (1 / n) if (norm or "backward") == direction else a


def _along(values: Array, axis: int, ndim: int) -> Array:
    return values.reshape(-1, *[1] * (ndim - 1 - axis % ndim))


def _transform(a: Array, axis: int, is_inverse: bool) -> Array:
    """Without any factor."""
    n, traced = a.shape[axis], as_array(a)
    if n == 1:
        return a + 0j
    if not isinstance(traced, LargeArray):
        check_size(n * a.size, budgets.SYMBOLIC_OPERANDS)
        matrix = np.fft.ifft(np.eye(n), norm="forward") if is_inverse else np.fft.fft(np.eye(n))
        return np.moveaxis(np.tensordot(a, matrix, (axis, 0)), -1, axis)
    if fourier.radices(n) is None:
        return _bluestein(a, axis, is_inverse)
    order = -1 if is_inverse else 1  # To swap the parts, before and after, inverts the transform.
    real, imaginary = parts_of(traced.whole(), Complex.dtype)[::order]
    parts = fourier.transform(real, imaginary, a.shape, axis)[::order]
    return cast(Array, LargeArray.of(symbol(*parts), a.shape))


def _bluestein(a: Array, axis: int, is_inverse: bool) -> Array:
    """A transform of any length, as a convolution with a chirp that is padded to a power of 2."""
    n = a.shape[axis]
    padded = 1 << (2 * n - 2).bit_length()
    chirp = np.exp((1j if is_inverse else -1j) * np.pi / n * (np.arange(n) ** 2 % (2 * n)))
    kernel = np.concatenate([chirp, np.zeros(padded - 2 * n + 1), chirp[:0:-1]]).conj()
    chirp, response = (_along(x, axis, a.ndim) for x in (chirp, np.fft.fft(kernel)))
    convolved = ifft(fft(a * chirp, padded, axis) * response, None, axis)
    return _with_length(convolved, n, axis) * chirp


def _shifted(way: int, x: Array, axes: int | Axes = None) -> Array:
    x = cast(Array, as_array(x))
    for axis in range(x.ndim) if axes is None else np.atleast_1d(axes).tolist():
        x = np.roll(x, way * (x.shape[axis] // 2), axis)
    return x


TRANSFORMS: dict[str, Substitute] = {"fft": fft, "ifft": ifft, "rfft": rfft, "irfft": irfft}
TRANSFORMS |= {
    name + suffix: partial(_along_several, last, ifft if name[0] == "i" else fft, axes)
    for name, last in TRANSFORMS.items()
    for suffix, axes in (("2", (-2, -1)), ("n", None))
}
ON_SYMBOLS = {getattr(np.fft, name): each for name, each in TRANSFORMS.items()} | {
    np.fft.fftshift: partial(_shifted, 1),
    np.fft.ifftshift: partial(_shifted, -1),
}
FREQUENCIES = {np.fft.fftfreq, np.fft.rfftfreq}


def numpys_namesakes() -> dict[int, Substitute]:
    """For the functions of `scipy.fft`, by their ids. Until it is imported, nobody can call one."""
    scipys = sys.modules.get("scipy.fft")
    return _namesakes_in(scipys) if scipys else {}


@cache
def _namesakes_in(module: ModuleType) -> dict[int, Substitute]:
    names = *TRANSFORMS, "fftshift", "ifftshift", "fftfreq", "rfftfreq"
    return {id(getattr(module, name)): getattr(np.fft, name) for name in names}
