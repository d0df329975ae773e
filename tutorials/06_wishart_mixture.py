# %% [markdown]
# # 6. The Wishart mixture on fMRI
#
# **How many connectivity states are in a scan, and over what window?** The usual analysis of
# dynamic connectivity slides a window along the scan, computes a correlation matrix in each, and
# clusters them. It always returns clusters, and offers no way to doubt them. The Wishart mixture
# (Nielsen et al. 2017) is the same idea made into a probability model. It is also the best place to
# derive a *conjugate update*, the formula that makes pyrodyn's fits fast.
#
# ## The data
#
# We have one resting scan: 250 volumes of 28 regions. Below the traces is the correlation between
# two of the regions, in a window of 25 volumes.

# %%
import inspect

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from scipy import special, stats

import pyrodyn
from pyrodyn import WishartMixture, analysis, plot, prepare, simulate
from pyrodyn.textbook import wishart_mixture

fmri = pyrodyn.datasets.fmri_or_simulation()
plot.signals(fmri[0])

regions = pd.DataFrame(fmri[0].values)
figure, axes = plt.subplots(figsize=(9, 2), layout="constrained")
axes.plot(regions[0].rolling(25, center=True).corr(regions[2]))
axes.set(xlabel="Volume", ylabel="Correlation", ylim=(-1, 1))
plt.show()

# %% [markdown]
# The correlation wanders widely, and it is tempting to read a story into it. But from 25
# independent samples a correlation has a standard error of about 0.2, and fMRI volumes are far from
# independent. A constant correlation would wander too. We need a model that knows how noisy a
# window is.
#
# ## The model
#
# Cut the scan into windows of $n$ samples. Window $l$ has one state $z_l$, drawn with probabilities
# $\pi$. Its samples are Gaussian with mean zero and that state's *precision* $\Lambda$, the inverse
# of its covariance. All that matters about the window is then its *scatter matrix*:
#
# $$S_l = \sum_{t \in l} x_t x_t^T$$
#
# The distribution of such a sum is called the Wishart. It is to matrices what the chi-squared is to
# a sum of squares, and it gives the model its name.

# %%
plot.graphical_model({"z": [r"\pi"], "S": ["z", r"\Lambda"]}, observed=["S"], index="l")
plt.show()

# %% [markdown]
# No arrow joins one window to the next. Unlike the HMM, this model has no dynamics of its own:
# states last only because a window does. So the window's length is a real assumption, and we shall
# test it.
#
# ## Deriving a conjugate update
#
# Start with a single state. Multiply the Gaussian densities of a window's samples, and keep what
# depends on the precision. The quadratic forms add up to a trace, the sum of a matrix's diagonal:
#
# $$\log p(x \mid \Lambda) = \frac{n}{2} \log |\Lambda| - \frac{1}{2} \mathrm{tr}(S \Lambda) +
# \mathrm{const}$$
#
# Now choose a prior with the same two terms. That is again a Wishart, here over $D$ channels, with
# $\nu$ degrees of freedom and a rate matrix $R$:
#
# $$\log p(\Lambda) = \frac{\nu - D - 1}{2} \log |\Lambda| - \frac{1}{2} \mathrm{tr}(R \Lambda) +
# \mathrm{const}$$
#
# The log posterior is their sum, and like terms collect. So the posterior is a Wishart too, with
#
# $$\nu' = \nu + n, \qquad R' = R + S$$
#
# A prior that keeps its form in this way is *conjugate*. No integral was needed, only addition. The
# prior acts like $\nu$ imaginary samples with scatter $R$, and the data enter only through a count
# and a scatter matrix, which are called their *sufficient statistics*.
#
# With several states, we do not know whose window is whose. But the log likelihood is linear in
# those statistics, so averaging it over the states just weights them. If $r_{lk}$ is the
# probability that window $l$ is in state $k$, then the factor that maximises the ELBO has
#
# $$\nu_k' = \nu + n \sum_l r_{lk}, \qquad R_k' = R + \sum_l r_{lk} S_l$$
#
# In turn, each window's probabilities follow from its expected log likelihood under each state.
# Alternating the two steps is *coordinate ascent*. It is k-means with soft assignments and honest
# noise. Here it is in full, on sixty simulated windows. In one state the first channel is the
# loudest, and in the other the last.

# %%
rng = np.random.default_rng(0)
states = rng.integers(2, size=60)
windows = rng.normal(size=(60, 10, 3)) * np.array([[2, 1, 0.5], [0.5, 1, 2]])[states, None]
scatter = windows.transpose(0, 2, 1) @ windows
shares = rng.dirichlet([1, 1], size=60)  # r, at random to begin with

for _ in range(30):
    # The conjugate updates, from priors with 3 degrees of freedom, a unit rate and flat weights.
    df = 3 + 10 * shares.sum(axis=0)
    rate = np.eye(3) + np.einsum("lk,lab->kab", shares, scatter)
    counts = 1 + shares.sum(axis=0)
    # Each window's expected log likelihood under each state, up to a constant.
    precision = df[:, None, None] * np.linalg.inv(rate)
    log_det = special.digamma((df[:, None] - np.arange(3)) / 2).sum(1) - np.linalg.slogdet(rate)[1]
    log_likelihood = 10 / 2 * log_det - np.einsum("lab,kab->lk", scatter, precision) / 2
    shares = special.softmax(special.digamma(counts) + log_likelihood, axis=1)

print(f"By hand: Dice {analysis.dice(states, shares.argmax(axis=1)):.2f}")

# %% [markdown]
# The digamma function appears because we need the mean of a logarithm, which is a little less than
# the logarithm of the mean. It handicaps states whose parameters are still uncertain.
#
# ## The textbook pair
#
# The Pyro program adds one refinement. The prior's scale, `eta`, is not fixed but has a prior of
# its own, a *hyperprior*, so that the data choose it. A `plate` declares that its contents are
# independent repeats. Stock SVI knows nothing of conjugacy, and reaches the answer by many small
# steps.

# %%
print(inspect.getsource(wishart_mixture.model))

pyro.set_rng_seed(0)
pyro.clear_param_store()
elbo = TraceEnum_ELBO(max_plate_nesting=1)
svi = SVI(wishart_mixture.model, wishart_mixture.guide, pyro.optim.Adam({"lr": 0.05}), elbo)
x = torch.tensor(windows.reshape(600, 3))
losses = [svi.step(x, n_states=2, window=10) for _ in range(400)]
print(f"Textbook pair: ELBO {-np.mean(losses[-50:]):.0f} after 400 steps")

# %% [markdown]
# ## The fast form
#
# `fit` sees from the program which sites are conjugate, and applies the updates that you derived.
# It reaches about the same bound in a few passes. Printing the model lists its priors, and what
# each depends on.

# %%
model = WishartMixture(n_states=2, window=10)
fit = pyrodyn.fit(model, x.numpy())
print(model)
print(f"ELBO {fit.elbo:.0f} after {len(fit.history)} passes")
print(f"Dice {analysis.dice(states.repeat(10), fit.state_paths()[0].values):.2f}")

# %% [markdown]
# ## Real fMRI
#
# Back to the scan. A covariance of 28 regions has 406 entries, which is more than we have volumes.
# So we keep five principal components, leaving 15 entries for each state. Then we cross-validate:
# each setting is trained on part of the scan, and scored by the probability that it gives to the
# rest.

# %%
steps = [prepare.Standardize(), prepare.PCA(5)]
settings = {"n_states": [2, 3], "window": [1, 10, 25], "n_folds": 3, "parameters": "posterior"}
found = pyrodyn.sweep(model, fmri, prepare=steps, **settings)
print(found)
found.plot()
plt.show()

# %% [markdown]
# The figure shows *log Bayes factors*: how many nats better each setting predicts than one state
# does. Above zero, states help. Read each point against its error bar, for one short scan holds
# little evidence. The simplest setting that is tied with the best is the cautious choice, and for
# the real scan that is two states with a window of ten. They beat one state by about three standard
# errors.
#
# Be careful about what a gain means. With a window of one sample, the model is only a mixture of
# Gaussians, so a gain there shows heavy tails and not slow dynamics. With longer windows, the model
# takes the samples in a window to be independent. Smooth signals break that assumption, and their
# windows differ by more than it expects. The warning above says so, and tutorials 9 and 11 give the
# remedies.
#
# ## In your own work
#
# Fit a whole group at once, and not each scan alone. The states are then shared, every scan helps
# to estimate them, and you can afford more components. The model has no mean, so centre each scan
# first, as `prepare.Standardize` does. Remove motion and other confounds before that, because a
# burst of movement changes every correlation at once, and makes a very convincing state.
#
# You can also give the model overlapping or tapered windows, with `step` and `taper`, to match an
# analysis that you already run. Each sample is then counted more than once, so the ELBO stops being
# a bound, though the held-out score stays valid. `analysis.sliding_window_states` is the usual
# k-means method, for comparison. If you find that short windows predict best, try the HMM, which
# lets the data decide where each visit begins and ends.
#
# ## Exercises
#
# 1. Check the conjugate update for one channel. Multiply prior and likelihood on a grid of
#    precisions, and compare the mean with the formula's, which is the degrees of freedom over the
#    rate.
# 2. In `simulate.windowed`, states change only every ten samples. Sweep windows of 2, 10 and 50.
#    Which wins, and why?
#
# ## Solutions
#
# In one dimension the Wishart is a Gamma distribution. The two means agree.

# %%
samples = windows[0, :, 0]
grid = np.linspace(0.001, 50, 50_000)
density = stats.gamma(3 / 2, scale=2).pdf(grid)  # 3 degrees of freedom, and a rate of 1
density *= stats.norm(0, grid[:, None] ** -0.5).pdf(samples).prod(axis=1)
print(
    f"Grid {grid @ density / density.sum():.4f}, formula {(3 + 10) / (1 + samples @ samples):.4f}"
)

# %% [markdown]
# The true length wins. Shorter windows must guess the state afresh too often, and longer ones hold
# several states, which no single covariance suits.

# %%
train, test = simulate.windowed(2000, n_states=2, n_channels=3, window=10, n_recordings=2).data
print(pyrodyn.sweep(model, train, n_states=[2], window=[2, 10, 50], test=test).best)
