# %% [markdown]
# # 2. Inside the model: the ELBO
#
# **What does `fit` actually do?** Least squares minimises the sum of squared errors. Every fit in
# pyrodyn, unless you ask for a sampler, maximises a quantity called the evidence lower bound, or
# ELBO. Here you will derive it, check it in a case where the exact answer is known, and watch three
# ways of climbing it.
#
# ## The data
#
# We use a short simulated recording, with three channels, and two states that differ in their
# means. It is short so that the slow methods can finish, and so that some uncertainty about the
# parameters is left.

# %%
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO, TraceEnum_ELBO
from scipy import stats

import pyrodyn
from pyrodyn import plot, prepare, simulate
from pyrodyn.textbook import hmm

truth = simulate.markov(100, 2, 3, means=[[-1] * 3, [1] * 3], covariances=[np.eye(3)] * 2)
plot.signals(truth.data[0], truth.state_paths[0])
plt.show()

# %% [markdown]
# ## The model
#
# It is the HMM of tutorial 1. That tutorial summed over the states, for given parameters. Now the
# boxes are the problem. Call everything in them $\theta$: the first state's probabilities, the
# transitions, the means and the covariances. They are *global* sites, since all samples share them.

# %%
plot.graphical_model({"s": ["s[-1]", r"\pi", "A"], "x": ["s", r"\mu", "C"]})
plt.show()

# %% [markdown]
# Bayes' rule gives their posterior as prior times likelihood, divided by a constant:
#
# $$p(\theta \mid x) = \frac{p(\theta) p(x \mid \theta)}{p(x)}, \qquad p(x) = \int p(\theta) p(x
# \mid \theta) d\theta$$
#
# The numerator is easy, thanks to the forward recursion. The denominator is called the *evidence*.
# It is an integral over every parameter at once, and a typical study has tens of thousands of them.
# No formula gives it, and no grid could cover it.
#
# ## Deriving the ELBO
#
# So we give up on the exact posterior. We choose a family of simple distributions $q(\theta)$, the
# guide, and look for the member that is closest to it. Closeness is measured by the
# Kullback-Leibler divergence, which is never negative, and is zero only if the two are the same:
#
# $$\mathrm{KL} = E_q [ \log q(\theta) - \log p(\theta \mid x) ]$$
#
# This seems to need the posterior that we lack. But put Bayes' rule in its place. The evidence does
# not depend on $\theta$, so it comes out of the expectation:
#
# $$\mathrm{KL} = \log p(x) - E_q [ \log p(x, \theta) - \log q(\theta) ]$$
#
# The last term is the ELBO, and it holds only things that we can compute. Rearranged, the line
# reads
#
# $$\log p(x) = \mathrm{ELBO} + \mathrm{KL}$$
#
# Two things follow. The left side is fixed by the data, so raising the ELBO must bring the guide
# closer to the posterior. And as the divergence is never negative, the ELBO is a lower bound on the
# log evidence. Integration has become optimisation. The unit is the *nat*: one nat is a factor of
# $e$ in probability.
#
# It helps to split the ELBO another way, into the expected log likelihood less the guide's
# divergence from the prior. The first part rewards fitting the data. The second charges for each
# parameter that had to move to do so, rather as the penalty does in ridge regression.
#
# ## A case with an exact answer
#
# Suppose that we could see the states, and wanted only the probability of staying. With a flat
# prior its posterior is a Beta distribution, and the evidence is a Beta function. Take Beta guides
# with the right mean and different widths, and estimate each one's ELBO by averaging over draws.

# %%
path = truth.state_paths[0].values
n_stays, n_moves = np.sum(path[1:] == path[:-1]), np.sum(path[1:] != path[:-1])
posterior = stats.beta(1 + n_stays, 1 + n_moves)


def log_joint(stay):
    return n_stays * np.log(stay) + n_moves * np.log1p(-stay)  # the flat prior adds zero


def elbo(guide):
    stay = guide.ppf((np.arange(4000) + 0.5) / 4000)  # evenly spread draws
    return np.mean(log_joint(stay) - guide.logpdf(stay))


log_evidence = log_joint(0.9) - posterior.logpdf(0.9)  # Bayes' rule, at any value
sharpness = np.geomspace(0.15, 10, 40)
bounds = [elbo(stats.beta(s * (1 + n_stays), s * (1 + n_moves))) for s in sharpness]

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.semilogx(sharpness, bounds, label="ELBO")
axes.axhline(log_evidence, color="black", linestyle="--", label="Log evidence")
axes.set(xlabel="The guide's sharpness, relative to the posterior's", ylabel="Nats")
axes.legend()
plt.show()

# %% [markdown]
# The curve stays under the dashed line, and touches it where the guide is the posterior. The gap
# elsewhere is the divergence. A guide that is too wide wastes probability on poor values, and one
# that is too sharp claims more than the data know. In a real model the family does not contain the
# posterior, so some gap remains, and we cannot see how much.
#
# ## The textbook pair
#
# Here is the HMM's guide. It samples the same global sites as the model, from distributions whose
# numbers are declared with `pyro.param`. The sites are independent of each other in it, which is
# called the *mean-field* assumption. `pyrodyn.fit` makes them independent of the states too, and
# tutorial 13 measures what that costs.

# %%
print(inspect.getsource(hmm.guide))

# %% [markdown]
# Stochastic variational inference (SVI) repeats three steps. It draws parameters from the guide. It
# runs the model at that draw, to get one noisy value of the ELBO. Then it moves the guide's numbers
# a little way up the gradient. Pyro reports a loss, which is the ELBO with its sign changed.

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
x = torch.tensor(truth.data[0].values)
svi = SVI(hmm.model, hmm.guide, pyro.optim.Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=1))
textbook = [-svi.step(x, n_states=2) for _ in range(150)]

# %% [markdown]
# ## The fast form
#
# `pyrodyn.build` returns the library's own model and guide as plain Pyro functions. They have the
# same density, but one site holds the whole recording, so each step is far cheaper. `pyrodyn.fit`
# trains those same functions in a better way. With these priors, the best value of each factor
# given the others has a formula, which tutorial 6 derives. So it jumps there, with no draws and no
# step size.

# %%
model, guide, batch = pyrodyn.build(pyrodyn.HMM(2), truth.data)
svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
built = [-svi.step(batch) for _ in range(150)]
fit = pyrodyn.fit(pyrodyn.HMM(2), truth.data, init="random")

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(textbook, alpha=0.7, label="Textbook pair, by SVI")
axes.plot(built, alpha=0.7, label="pyrodyn.build, by SVI")
axes.plot(fit.history["elbo"], "o-", markersize=3, label="pyrodyn.fit")
axes.set(xlabel="Pass over the data", ylabel="ELBO (nats)")
axes.legend()
plt.show()

# %% [markdown]
# The two SVI curves are ragged, because each point comes from one draw. The curve of `fit` is
# smooth, never falls, and ends within about twenty passes. All three head for about the same
# height. None is sure to find the highest peak, as the ELBO has several; `n_restarts` tries more
# starts and keeps the best.
#
# ## Real fMRI
#
# Because it charges for parameters, the ELBO can be compared between models of the same data, where
# the training likelihood would always favour the largest. We try that on one resting scan of 250
# volumes, reduced to five principal components.

# %%
fmri = pyrodyn.datasets.fmri_or_simulation()
steps = [prepare.Standardize(), prepare.PCA(5)]
for n_states in (1, 2, 3, 6):
    fit = pyrodyn.fit(pyrodyn.HMM(n_states), fmri, prepare=steps)
    print(f"K = {n_states}: ELBO {fit.elbo:.0f}, training log likelihood {fit.score().total:.0f}")

# %% [markdown]
# The likelihood rises with the number of states, and the ELBO does not follow it. The gap between
# the columns is mostly the charge for parameters. Treat such a ranking as a hint. It compares
# bounds whose slack is unknown, it depends on the priors, and it assumes that the model is right
# about the noise. Tutorial 9 compares models by prediction, which asks for less trust.
#
# ## In your own work
#
# After any fit, look at `plot.training(fit.history)`. A curve that is still climbing at its end
# needs more passes. Then run a few seeds, and compare their ELBOs. Between fits of the same model
# to the same data, the higher one is the better optimum, and that comparison needs no caution. The
# ELBO is a total over samples, so its size and sign mean nothing by themselves. Changing the units
# of the data shifts it, and so does any change in the preparation.
#
# ## Exercises
#
# 1. In the exact case, give the guide the right sharpness but a mean of 0.8. How large is the gap?
#    Check that it equals the divergence.
# 2. Train the built pair at learning rates of 0.001 and 0.3. Which fault does each have?
#
# ## Solutions
#
# Numerical integration of the divergence gives the same number as the gap.

# %%
count = 2 + n_stays + n_moves
shifted = stats.beta(0.8 * count, 0.2 * count)
divergence = shifted.expect(lambda stay: shifted.logpdf(stay) - posterior.logpdf(stay))
print(f"Gap {log_evidence - elbo(shifted):.2f}, divergence {divergence:.2f}")

# %% [markdown]
# The small rate is still far from the top after a hundred steps. The large one does no better, for
# the noise of single draws keeps it from settling. Both end below `fit`, which has no rate to
# choose.

# %%
print(f"fit: ELBO {pyrodyn.fit(pyrodyn.HMM(2), truth.data).elbo:.1f}")
for rate in (0.001, 0.3):
    model, guide, batch = pyrodyn.build(pyrodyn.HMM(2), truth.data)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": rate}), Trace_ELBO())
    last = [-svi.step(batch) for _ in range(100)][50:]
    print(f"Rate {rate}: mean ELBO {np.mean(last):.1f}, standard deviation {np.std(last):.1f}")
