"""diffrax at its best: compiled, batched with vmap, on its cheapest path, saving only the end."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)


def _end(equation, name, steps, path, **options):
    def drift(t, y, args):
        ito = jnp.array(equation.drift(y, t, jnp))
        return ito if name == "Euler" else ito - jnp.array(equation.ito_excess(y, t, jnp))

    noise = diffrax.ControlTerm(lambda t, y, args: jnp.array(equation.diffusion(y, t, jnp)), path)
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), noise), getattr(diffrax, name)(), 0.0, 1.0,
        1 / steps, jnp.array(equation.y0), adjoint=diffrax.ForwardMode(), max_steps=None,
        throw=False, **options,
    ).ys[0]  # fmt: skip


def kind_of_path(name):
    return diffrax.BrownianIncrement if name in ("Euler", "Heun") else diffrax.SpaceTimeLevyArea


def seeded(equation, name, paths):
    """A function of the number of steps, which compiles once for all."""

    def one(key, steps):
        shape = jax.ShapeDtypeStruct((equation.noises,), jnp.float64)
        return _end(
            equation, name, steps, diffrax.UnsafeBrownianPath(shape, key, kind_of_path(name))
        )

    run, keys = jax.jit(jax.vmap(one, (0, None))), jax.random.split(jax.random.key(0), paths)
    return lambda steps: run(keys, steps).block_until_ready()


class Given(diffrax.AbstractBrownianPath):
    """Increments and space-time areas, from a fine path and its integral over time."""

    W: jax.Array
    integral: jax.Array
    levy_area: type = equinox.field(static=True)
    t1: float = equinox.field(static=True, default=1.0)
    t0 = 0.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        a, b = (jnp.round(t / self.t1 * (len(self.W) - 1)).astype(int) for t in (t0, t1))
        dt, dW = t1 - t0, self.W[b] - self.W[a]
        H = (self.integral[b] - self.integral[a]) / dt - (self.W[a] + self.W[b]) / 2
        parts = {"dt": dt, "W": dW} | (
            {} if self.levy_area is diffrax.BrownianIncrement else {"H": H}
        )
        return self.levy_area(**parts) if use_levy else dW


def errors(trial, name, finest=2**14):
    """A function from the number of steps to the error on the trial's path."""
    start, stride = np.zeros_like(trial.dW[:, :1]), trial.dW.shape[1] // finest
    W = np.hstack([start, trial.dW.cumsum(axis=1)])
    integral = np.hstack([start, (W[:, 1:] + W[:, :-1]).cumsum(axis=1) / (2 * trial.dW.shape[1])])
    W, integral = jnp.array(W[:, ::stride]), jnp.array(integral[:, ::stride])

    def one(W, integral, steps):
        return _end(trial.equation, name, steps, Given(W, integral, kind_of_path(name)))

    run = jax.jit(jax.vmap(one, (0, 0, None)))
    return lambda steps: trial.error_of(np.array(run(W, integral, steps)))


def adaptive(equation, atol, paths=256):
    """A run of SPaRK under a controller, and its true error, against short steps on its tree."""

    def one(key, steps, controller):
        shape = jax.ShapeDtypeStruct((equation.noises,), jnp.float64)
        tree = diffrax.VirtualBrownianTree(0.0, 1.0, 2.0**-13, shape, key, kind_of_path("SPaRK"))
        return _end(equation, "SPaRK", steps, tree, stepsize_controller=controller)

    controller = diffrax.PIDController(rtol=0, atol=atol, pcoeff=0.1, icoeff=0.3, dtmin=2.0**-11)
    keys = jax.random.split(jax.random.key(0), paths)
    run = jax.jit(jax.vmap(lambda key: one(key, 16, controller)))
    truth = jax.jit(jax.vmap(lambda key: one(key, 2**12, diffrax.ConstantStepSize())))(keys)
    error = float(jnp.sqrt(((run(keys) - truth) ** 2).sum(axis=1).mean()))
    return lambda: run(keys).block_until_ready(), error, paths
