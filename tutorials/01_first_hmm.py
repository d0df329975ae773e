# %% [markdown]
# # 1. A first HMM
#
# **When does each network switch on?** We simulate recordings in which three covariance patterns
# take turns, and find them again.
#
# A hidden Markov model has a state $s_t$ that follows a Markov chain, and a Gaussian for each state:
#
# $$s_t \sim \mathrm{Categorical}(A_{s_{t-1}}), \quad
# x_t \sim \mathcal{N}(\mu_{s_t}, \Lambda_{s_t}^{-1})$$
#
# It is Bayesian, so the transitions $A$, means $\mu$ and precisions $\Lambda$ have priors. This is
# the whole of its Pyro program, followed by those priors.

# %%
import inspect

import pyrodyn
from pyrodyn import analysis, plot, prepare, simulate

model = pyrodyn.HMM(n_states=3)
print(inspect.getsource(model.model))
print(model)

# %% [markdown]
# With your own files the next line would be `data = pyrodyn.read("study/sub-*.fif")`. We keep one
# recording aside to test on.

# %%
truth = simulate.markov(3000, 3, 6, stay=0.98, n_recordings=5, sampling_frequency=100)
train, test = truth.data[:4], truth.data[4:]
fit = pyrodyn.fit(model, train, prepare=[prepare.Standardize(pooled=True)])
print(fit)
plot.time_courses(fit.time_courses(), duration=10, n_recordings=2)

# %% [markdown]
# Each colour is a state's probability. The blocks are solid because these states are easy to tell
# apart; real data give softer edges. State numbers are arbitrary, so `dice` matches them to the
# truth before it counts agreement. New data go in unprepared.

# %%
print(
    f"Dice on the test recording: {analysis.dice(truth.state_paths[4], fit.state_paths(test)):.3f}"
)
print(f"Held-out log likelihood: {fit.score(test).per_sample:.3f} nats a sample")
plot.summary(analysis.summarize(fit.sample_paths(n_paths=20)))

# %% [markdown]
# A state that stays with probability 0.98 lasts 50 samples on average, or 0.5 s, which is what the
# second panel shows. The 90% intervals from sampled paths are mostly smaller than the dots: the
# recordings differ by chance in what happened, not because we are unsure of it.
#
# **Exercise.** Fit six states. Look at `fit.diagnostics["occupancy"]`, and compare `fit.elbo` and
# the held-out score with those for three. What happens to the spare states?
