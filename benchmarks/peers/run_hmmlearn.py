"""hmmlearn's side of `real_fit`. It always learns means, since its start is k-means on them."""

import time

import numpy as np
from hmmlearn.hmm import GaussianHMM

given = dict(np.load("in.npz"))

start = time.perf_counter()
model = GaussianHMM(int(given["n_states"]), covariance_type="full", n_iter=100, random_state=0)
model.fit(given["x"].astype(float), given["lengths"])
seconds = time.perf_counter() - start

np.savez(
    "out.npz",
    seconds=seconds,
    mean=model.means_,
    covariance=model.covars_,
    transition=model.transmat_,
)
