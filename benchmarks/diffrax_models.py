"""The real models in diffrax: the same functions, with JAX in NumPy's place."""

import warnings
from functools import partial
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from benchmarks.with_diffrax import Given, kind_of_path
from tests import models


def _with_jax(call, *args):
    def exprel(x):
        return jnp.expm1(x) / x

    with (
        mock.patch.multiple(models, np=jnp, exprel=exprel),
        warnings.catch_warnings(action="ignore"),
    ):
        return call(*args).block_until_ready()


class Peer:
    def __init__(self, make):
        def links(n, dense=models.sparse_links):
            return BCOO.from_scipy_sparse(dense(n))

        with mock.patch.object(models, "sparse_links", links):
            self.model = make()
        self.sde, self.y0 = self.model.sde, jnp.array(self.model.y0)
        g = np.asarray(self.sde.diffusion(np.array(self.y0), 0))
        self.is_diagonal = self.sde.noise == "diagonal" or not g.shape
        self.is_additive = np.array_equal(g, self.sde.diffusion(np.array(self.y0) + 0.1, 0))
        self.noises = self.y0.shape if self.is_diagonal else g.shape[-1:]
        self.mix = (
            None if self.sde.correlation is None else np.linalg.cholesky(self.sde.correlation)
        )

    def _seen(self, y):
        """Every bound of the models is at zero, and only voltages are negative."""
        is_voltage = np.arange(y.size).reshape(y.shape) == (0 if y.shape == (4,) else -1)
        return jnp.where(is_voltage, y, jnp.maximum(y, 1e-12)) if self.sde.bounds else y

    def _diffusion(self, t, y, _):
        g = self.sde.diffusion(self._seen(y), t)
        return jnp.broadcast_to(g, y.shape) if self.is_diagonal else g

    def _kick(self, g, dW):
        return g * (dW if self.mix is None else self.mix @ dW) if self.is_diagonal else g @ dW

    def _drift(self, is_converted, t, y, _):
        def bend(dW):
            def column(y):
                return self._kick(self._diffusion(t, y, None), dW)

            return jax.jvp(column, [y], [column(y)])[1]

        drift = self.sde.drift(self._seen(y), t)
        if not is_converted:
            return drift
        if np.prod(self.noises) > 4:  # These models' many noises are decoupled.
            diffusion = partial(self._diffusion, t, _=None)
            return drift - jax.jvp(diffusion, [y], [diffusion(y)])[1] / 2
        return (
            drift - sum(bend(x.reshape(self.noises)) for x in np.eye(int(np.prod(self.noises)))) / 2
        )

    def _end(self, solver, steps, path):
        class Noise(diffrax.ControlTerm):
            prod = staticmethod(self._kick)

        is_converted = solver != "Euler" and self.sde.calculus == "ito" and not self.is_additive
        drift = diffrax.ODETerm(partial(self._drift, is_converted))
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, Noise(self._diffusion, path)), getattr(diffrax, solver)(),
            0.0, self.model.end, self.model.end / steps, self.y0, adjoint=diffrax.ForwardMode(),
            max_steps=None, throw=False,
        ).ys[0]  # fmt: skip

    def seeded(self, solver, paths, steps):
        """A call that compiles at first."""

        def one(key):
            shape = jax.ShapeDtypeStruct(self.noises, jnp.float64)
            return self._end(
                solver, steps, diffrax.UnsafeBrownianPath(shape, key, kind_of_path(solver))
            )

        return partial(
            _with_jax, jax.jit(jax.vmap(one)), jax.random.split(jax.random.key(0), paths)
        )

    def on_given_paths(self, solver, paths, pieces):
        """A function from the number of steps to the ends of the same piecewise-linear paths."""
        h = self.model.end / pieces
        W = np.random.default_rng(0).normal(0, h**0.5, (paths, pieces + 1, *self.noises)).cumsum(1)
        integral = h * (W.cumsum(axis=1) - W / 2)

        def one(W, integral, steps):
            return self._end(
                solver, steps, Given(W, integral, kind_of_path(solver), self.model.end)
            )

        return partial(_with_jax, jax.jit(jax.vmap(one, (0, 0, None))), W, integral)
