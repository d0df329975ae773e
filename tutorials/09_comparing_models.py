# %% [markdown]
# # 9. Comparing models
#
# **Which model should I believe?** You now have several, and each needs a number of states. They
# cannot be ranked by how well they fit the training data, since the most flexible would always win.
# Their ELBOs are bounds of differing tightness, and for a model with a neural network, not bounds
# on the evidence at all. There is one question that every model can answer on equal terms: how
# probable did you find these samples, which you had not seen?
#
# ## The data
#
# We simulate two recordings of three states with regular lifetimes. One is for training, and the
# other is locked away for the test. In a real study, hold out whole people, so that a model gets no
# credit for remembering them.

# %%
import matplotlib.pyplot as plt
import numpy as np
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO

import pyrodyn
from pyrodyn import dynamics, observations, plot, prepare, simulate
from pyrodyn.textbook import hmm

truth = simulate.semi_markov(8000, 3, 6, shape=10, scale=2, n_recordings=2)
train, test = truth.data[0], truth.data[1].values[:4000]
plot.signals(train, truth.state_paths[0], duration=400)
plt.show()

# %% [markdown]
# ## The models
#
# All of our models have the same outline. Something hidden, $z_t$, changes over time, and the
# samples depend on it. They differ in what it is, and in which of the upper arrows they keep. The
# Wishart mixture has none between its windows. The HMM has those between neighbours. DyNeMo and
# DyNeSte have them all.

# %%
plot.graphical_model({"z": ["z[:]"], "x": ["z", r"\theta"]})
plt.show()

# %% [markdown]
# The hidden variables mean different things in each, so we cannot compare those. The shaded row is
# what they share. The *held-out log likelihood* is the log density of that row alone, for test
# data, with the hidden row summed out and the parameters $\theta$ set to their trained values.
#
# ## Deriving the score
#
# Any joint density is a product of conditional ones. So the score is a sum of forecasts, each of
# one sample from those before it:
#
# $$\log p(x) = \sum_t \log p(x_t \mid x_1, \dots, x_{t-1})$$
#
# These terms are the divisors $c_t$ of the forward recursion in tutorial 1. Notice that the model
# may not first decode the state of a sample and then be scored on it. It must commit itself before
# it looks. A model that knows when a switch is due will earn more, even if every model could
# identify the state afterwards.
#
# Why the logarithm of the density, rather than a squared error? Suppose that the data truly come
# from $p$, and we score a model $q$. On average the truth beats it by
#
# $$E_p[\log p(x)] - E_p[\log q(x)] = \mathrm{KL}(p, q) \ge 0$$
#
# This is the divergence of tutorial 2. No model can beat the truth on average, so there is nothing
# to gain by being too bold or too cautious. The first term is the same for every model. So the
# difference between two scores estimates how much closer to the truth one of them is, although we
# never learn how far away both are.
#
# That difference is an estimate, and needs a standard error. Cut the test data into blocks, and let
# $a$ and $b$ be two models' scores on a block. As in a paired t-test,
#
# $$\mathrm{Var}(a - b) = \mathrm{Var}(a) + \mathrm{Var}(b) - 2 \mathrm{Cov}(a, b)$$
#
# A noisy block is hard for every model, so the covariance is large, and cancels most of the rest.
# Always take the difference first, and its error second.
#
# ## The textbook pair
#
# The score is nothing more than the model's own density. To show that, we fit an HMM, and put its
# parameters into the textbook program. `condition` fixes those sites, and `block` leaves their
# priors out of the total. With nothing left for a guide to do, Pyro's loss is minus the log
# likelihood.

# %%
fits = {"HMM, 3 states": pyrodyn.fit(pyrodyn.HMM(3), train)}
fitted = fits["HMM, 3 states"].parameters
values = {name: torch.tensor(fitted[name].values) for name in ("initial", "transition", "mean")}
values["precision"] = torch.tensor(fits["HMM, 3 states"].covariances.values).inverse()
fixed = poutine.block(poutine.condition(hmm.model, values), hide=list(values))

snippet = test[:100]
loss = TraceEnum_ELBO(max_plate_nesting=1).loss(fixed, lambda *_: None, torch.tensor(snippet), 3)
print(f"Textbook {-loss:.3f}, fit.score {fits['HMM, 3 states'].score(snippet).total:.3f}")

# %% [markdown]
# They agree. For the recurrent models no recursion gives the sum, so it is estimated by a *particle
# filter*. That carries a few dozen guessed histories forward, and keeps those that forecast well.
# Its estimate is slightly too low on average, and pyrodyn reports by about how much.
#
# ## The fast form
#
# `compare` scores any number of fits on the same samples, and takes the paired differences.

# %%
others = {
    "HMM, 2 states": pyrodyn.HMM(2),
    "HMM, 5 states": pyrodyn.HMM(5),
    "DyNeSte": pyrodyn.DyNeSte(3),
    "Wishart mixture": pyrodyn.WishartMixture(3, window=5),
}
fits |= {name: pyrodyn.fit(model, train) for name, model in others.items()}
table = pyrodyn.compare(fits, test)
print(table)
plot.comparison(table)
plt.show()

# %% [markdown]
# Read the table from the top. `difference` is the distance behind the best, and `tied` marks the
# models within two standard errors of it. The last column is the gain over a single state. The data
# have regular lifetimes, so DyNeSte leads. Its margin over the right HMM is small beside the cost
# of a missing state, but it is several standard errors. Spare states cost little, since they go
# unused. (The warnings about channels are fair: this simulation does give one state a very loud
# channel.) The Wishart mixture suffers because its windows do not line up with the switches.
#
# We can see where DyNeSte earns its lead, since the score is a sum over samples. Divide the samples
# into those at which the true state has just switched, and the rest.

# %%
gain = fits["DyNeSte"].score(test).pointwise[0] - fits["HMM, 3 states"].score(test).pointwise[0]
path = truth.state_paths[1].values[: len(test)]
switches = np.flatnonzero(np.diff(path)) + 1
is_switch = np.isin(np.arange(len(path)), switches)
print(f"Gained at the {len(switches)} switches: {gain[is_switch].sum():.0f} nats")
print(f"Gained at all other samples: {gain[~is_switch].sum():.0f} nats")

# %% [markdown]
# The HMM is equally surprised by every switch. DyNeSte expects one when a visit has grown old, and
# is less surprised. Between switches it gains in a visit's early samples, where it knows that none
# is coming, and pays in the late ones.
#
# ## Real EEG
#
# On a simulation the score levels off at the true number of states. Real data have no true number.
# `sweep` tries several by cross-validation, and here we hold out blocks of time, as we have only
# one person.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize(pooled=True)]
steps += [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
model = pyrodyn.HMM(2, observations.Gaussian(learn_mean=False))
found = pyrodyn.sweep(model, eeg, n_states=[2, 4, 8], n_folds=2, by="block", prepare=steps)
found.plot()
plt.show()

# %% [markdown]
# These samples are embedded, so each repeats its neighbours, and under the score above any extra
# state would gain. `sweep` has therefore used the *signal score*: the density of each sample before
# embedding, given the samples before it. Its baseline is one autoregression, which no switching
# model can beat on stationary Gaussian data. Tutorial 11 shows the difference that this makes.
#
# Now ask a second question: do the same states come back from different data?
# `reproducibility` fits each half, lets both fits decode all the data, and correlates their time
# courses. A correlation of one means that two states are active at the same moments.

# %%
for n_states in (2, 8):
    model = pyrodyn.HMM(n_states, observations.Gaussian(learn_mean=False))
    alike = pyrodyn.reproducibility(model, eeg, n_runs=2, n_splits=1, by="block", prepare=steps)
    print(n_states, "states:", np.sort(alike["split_half"].values[0]).round(2))

# %% [markdown]
# Two states come back almost exactly. Of eight, some do not. Prefer a number whose states you can
# find twice, and show that your conclusion survives its neighbours. The signal is the same whatever
# the embedding, so `sweep` can also choose that, with `n_lags=` and `n_components=`.
#
# ## Exercises
#
# 1. Compute the standard error of DyNeSte's lead as if the two scores were independent. Would you
#    have seen the lead?
# 2. Is a neural network needed here? Add an HMM with `dynamics.SemiMarkov()`, which learns each
#    state's lifetimes directly.
#
# ## Solutions
#
# You would not. The unpaired error is many times the paired one, and larger than the lead itself.

# %%
errors = [fits[name].score(test).standard_error for name in ("DyNeSte", "HMM, 3 states")]
print(f"Unpaired {np.hypot(*errors):.0f}, paired {table.loc['HMM, 3 states', 'difference_se']:.0f}")

# %% [markdown]
# It is not. Durations are all the memory that these data have, and the simpler model does about as
# well, with an exact score.

# %%
semi_markov = pyrodyn.fit(pyrodyn.HMM(3, dynamics=dynamics.SemiMarkov()), train)
print(pyrodyn.compare({"Semi-Markov": semi_markov, "DyNeSte": fits["DyNeSte"]}, test))
