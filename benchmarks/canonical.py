"""`from_osl` against osl-dynamics, on the canonical HMM of Gohil et al. (2026).

The recordings are simulated in the 38 parcels, with the template's lagged correlations and random
signs. osl-dynamics takes its authors' steps. It restarts its chain in every sequence, so it is given
one sequence for each recording.
"""

import numpy as np
from common import DATA, peer, show

import pyrodyn

FOLDER = DATA / "canonical_hmm" / "Giles38"
N_LAGS, N_SAMPLES = 15, 4014


def like_the_template(rng):
    """An autoregression fitted to the template, with a drifting gain and each parcel's sign at random."""
    template = np.load(FOLDER / "template_cov.npy").astype(float)
    template += 1e-3 * np.eye(len(template))
    is_now = np.arange(len(template)) % N_LAGS == 0
    weights = np.linalg.solve(template[~is_now][:, ~is_now], template[~is_now][:, is_now])
    root = np.linalg.cholesky(template[is_now][:, is_now] - template[is_now][:, ~is_now] @ weights)
    x = rng.normal(size=(N_SAMPLES + 500, len(root))) @ root.T
    x *= np.exp(0.2 * rng.normal(size=(len(x) // 50 + 1, len(root)))).repeat(50, axis=0)[: len(x)]
    for t in range(N_LAGS, len(x)):
        x[t] += x[t - 1 : t - N_LAGS : -1].T.ravel() @ weights
    return x[500:] * rng.choice([-1, 1], len(root)) * rng.uniform(0.5, 2, len(root)) + 3


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    recordings = [like_the_template(rng) for _ in range(4)]
    arrays = {file.stem: np.load(file) for file in FOLDER.rglob("*.npy")}
    theirs = peer("osl", "canonical", x=recordings, **arrays)
    fit = pyrodyn.from_osl(FOLDER / "08_states", align_signs=True)
    prepared = np.array([own.dropna("time") for own in fit.prepared(recordings)])
    courses = np.array([own.dropna("time") for own in fit.time_courses(recordings)])
    # Flipping every parcel at once changes neither the criterion nor the model's density.
    signs = np.sign(np.sum(prepared * theirs["prepared"], axis=(1, 2), keepdims=True))
    show(
        "Largest differences",
        prepared=np.abs(signs * prepared - theirs["prepared"]).max(),
        probabilities=np.abs(courses - theirs["probabilities"]).max(),
        overall_signs=signs.ravel(),
        occupancy=courses.mean(axis=(0, 1)),
    )
