"""glhmm's side of `real_fit`: its Gaussian HMM, with the default training options."""

import time

import numpy as np
from glhmm import glhmm

given = dict(np.load("in.npz"))
edges = np.concatenate([[0], np.cumsum(given["lengths"])])
count, with_means = int(given["n_states"]), bool(given["learn_mean"])

start = time.perf_counter()
model = glhmm.glhmm(
    K=count, covtype="full", model_mean="state" if with_means else "no", model_beta="no"
)
model.train(X=None, Y=given["x"].astype(float), indices=np.column_stack([edges[:-1], edges[1:]]))
seconds = time.perf_counter() - start

np.savez(
    "out.npz",
    seconds=seconds,
    mean=model.get_means().T if with_means else np.zeros((count, given["x"].shape[1])),
    covariance=np.moveaxis(model.get_covariance_matrices(), -1, 0),
    transition=model.get_P(),
)
