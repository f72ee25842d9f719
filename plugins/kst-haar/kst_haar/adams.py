"""A scheme with two steps."""

import numpy as np

import kst


class Adams(kst.Scheme):
    """Euler's noise, with Adams and Bashforth's drift: second order where the noise is weak."""

    name = "adams"
    order = 0.5
    calculus = "ito"
    stability = 1.0
    memory = 2  # the last drift, and the length of the last step

    def step(self, sde, y, t, dt, noise, last_drift, last_dt):
        drift = sde.drift(y, t)
        trend = np.where(np.isnan(last_dt), 0, (drift - last_drift) / last_dt)
        end = y + (drift + trend * dt / 2) * dt + sde.diffusion(y, t) @ noise.dW
        return end, drift, dt + np.zeros_like(y)
