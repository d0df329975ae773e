"""dynamax's side of the HMM benchmark: its compiled E-step, mapped over the recordings."""

import time

import jax
import numpy as np
from dynamax.hidden_markov_model import GaussianHMM

given = np.load("in.npz")
x = jax.numpy.asarray(given["x"])
model = GaussianHMM(8, x.shape[-1])
parameters, _ = model.initialize(
    jax.random.PRNGKey(0), emission_covariances=jax.numpy.asarray(given["covariances"])
)
step = jax.jit(jax.vmap(lambda p, recording: model.e_step(p, recording, None), (None, 0)))
seconds = []
for _ in range(4):
    start = time.perf_counter()
    jax.block_until_ready(step(parameters, x))
    seconds.append(time.perf_counter() - start)
np.savez("out.npz", seconds=min(seconds))
