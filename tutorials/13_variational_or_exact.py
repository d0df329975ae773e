# %% [markdown]
# # 13. Variational or exact?
#
# **Can I trust the intervals?** Every posterior so far has been an approximation, the best member
# of a simple family. Its means are usually good. Its spread can be much too small, and nothing in
# the ELBO will tell you so. Here we derive when that happens, build a sampler that does not have
# the fault, and decide when it is worth the wait.
#
# ## The data
#
# We simulate one channel and two states, twice. In the first recording the states' means are six
# standard deviations apart. In the second they are only 1.5 apart. The path and the noise are the
# same.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from scipy import stats

import pyrodyn
from pyrodyn import analysis, plot, prepare, simulate
from pyrodyn.textbook import hmm


def recording(gap):
    return simulate.markov(500, 2, 1, stay=0.9, means=[[0], [gap]], covariances=np.ones((2, 1, 1)))


cases = {"Separate": recording(6), "Overlapping": recording(1.5)}
for name, truth in cases.items():
    plot.signals(
        pyrodyn.Recording(truth.data[0].values, name=name), truth.state_paths[0], duration=250
    )
plt.show()

# %% [markdown]
# In the first you could mark every switch by hand. In the second, a dip might be a brief visit or
# only noise. Real brain states are much more like the second.
#
# ## The model
#
# This is the HMM once more. What matters now is that the parameters and the states are both
# unknown, and that each tells us about the other.

# %%
plot.graphical_model({"s": ["s[-1]", "A"], "x": ["s", r"\mu", "C"]})
plt.show()

# %% [markdown]
# If switches are frequent, then those dips were visits. If the dips were visits, then switches are
# frequent. Both stories hang together, and so does the opposite pair. The true posterior spreads
# over all of them. But `fit` uses a guide in which the parameters are independent of the states, so
# it cannot say "if this, then that".
#
# ## Deriving the missing variance
#
# The simplest case shows what follows. Let the posterior of two quantities, $a$ and $b$, be
# Gaussian, with unit variances and correlation $\rho$. Up to a constant its log density is
#
# $$\log p(a, b) = -\frac{a^2 - 2 \rho a b + b^2}{2 (1 - \rho^2)}$$
#
# Take an independent guide with zero means and variance $v$ for each. Under it, each square has the
# mean $v$, and the product has the mean zero. The guide's own term in the ELBO, its entropy, is
# half of $\log v$ for each quantity. So
#
# $$\mathrm{ELBO} = -\frac{v}{1 - \rho^2} + \log v + \mathrm{const}$$
#
# Setting the derivative to zero gives $v = 1 - \rho^2$. The true variance is one. The guide has
# found the variance that $a$ would have if $b$ were known, like a standard error that ignores a
# collinear regressor. In our model, it reports the uncertainty that the parameters would have if
# the states were known. That is right for separate states, and too small for overlapping ones.
#
# ## Gibbs sampling
#
# The cure is to let each unknown take its turn. Draw a whole path given the parameters. Then draw
# the parameters given that path, by the conjugate updates of tutorials 6 and 7. Each step leaves
# the true posterior unchanged, so after a warm-up the draws come from it, with all their
# dependence. This is *Gibbs sampling*.
#
# A path can be drawn exactly. Run the forward recursion of tutorial 1, and draw the last state from
# $f_T$. Given the state that follows it, each earlier one depends on nothing later, so Bayes' rule
# gives
#
# $$p(s_t = j \mid s_{t+1} = k, x) \propto f_t(j) A_{jk}$$
#
# Here is the sampler for the transitions alone, with the means and variances taken as known.

# %%
rng = np.random.default_rng(0)
density = stats.norm([0, 1.5]).pdf(cases["Overlapping"].data[0].values)


def draw_path(transition):
    forward, predicted = np.empty_like(density), np.array([0.5, 0.5])
    for t in range(len(density)):
        forward[t] = predicted * density[t] / (predicted @ density[t])
        predicted = forward[t] @ transition
    path, following = np.empty(len(density), int), np.ones(2)
    for t in reversed(range(len(density))):
        weights = forward[t] * following
        path[t] = rng.random() < weights[1] / weights.sum()
        following = transition[:, path[t]]
    return path


transition, draws, given_a_path = np.full((2, 2), 0.5), [], []
for _ in range(400):
    path = draw_path(transition)
    counts = 1 + np.bincount(2 * path[:-1] + path[1:], minlength=4).reshape(2, 2)
    transition = np.array([rng.dirichlet(row) for row in counts])
    draws.append(transition[0, 0])
    given_a_path.append(stats.beta.std(*counts[0]))

figure, axes = plt.subplots(figsize=(8, 2.5), layout="constrained")
axes.plot(draws, linewidth=0.8)
axes.set(xlabel="Sweep", ylabel="Probability of staying")
print(
    f"Standard deviation: {np.std(draws[100:]):.3f} in all, {np.mean(given_a_path[100:]):.3f} given a path"
)
plt.show()

# %% [markdown]
# The chain climbs away from its poor start, which is the warm-up, and then wanders about the true
# 0.9. Its whole spread is wider than the spread given any one path. The difference is what the
# guide leaves out. Neighbouring draws are alike, so 300 of them are worth fewer independent ones.
# That smaller number is the *effective sample size*.
#
# ## The textbook pair
#
# There is a middle way, and you have been using it. The textbook guide has no factor for the
# states. They are summed out afresh at each draw of the parameters, so that dependence is kept, and
# only the parameters are independent of each other.

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
x = torch.tensor(cases["Overlapping"].data[0].values[:100])
counts = torch.tensor([[50.0, 1.5], [1.5, 50.0]], dtype=x.dtype)
pyro.param("move_counts", counts, constraint=torch.distributions.constraints.positive)
svi = SVI(hmm.model, hmm.guide, pyro.optim.Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=1))
losses = [svi.step(x, n_states=2) for _ in range(150)]
print(f"The guide's transitions are worth {pyro.param('move_counts').sum():.0f} counts")

# %% [markdown]
# The default fit would claim 103 counts here: 99 transitions and the prior's four. We started this
# guide at as many, and it has come down, because hidden transitions are worth less than seen ones.
# But it needs noisy gradient steps, and it is still an approximation.
#
# ## The fast form
#
# `guide=pyrodyn.Gibbs()` samples every site, starting from the variational fit. It runs several
# chains. *R-hat* compares them, and should be within about 0.01 of one if they agree.

# %%
figure, panels = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axes, (name, truth) in zip(panels, cases.items()):
    for method, guide in {
        "Variational": None,
        "Gibbs": pyrodyn.Gibbs(n_draws=300, n_chains=2),
    }.items():
        fit = pyrodyn.fit(pyrodyn.HMM(2), truth.data, guide=guide)
        low = int(fit.means[:, 0].argmin("state"))
        stay = fit.transitions(n_draws=600)["transition"].sel(state=low, state_2=low).values.ravel()
        axes.hist(stay, 20, density=True, histtype="step", linewidth=2, label=method)
        print(f"{name}, {method}: {stay.mean():.3f} +- {stay.std():.3f}")
    axes.axvline(0.9, color="black", linestyle="--", label="Truth")
    axes.set(title=name, xlabel="Probability of staying")
panels[0].legend()
print(
    f"R-hat {fit.diagnostics['r_hat']:.3f}, effective draws {fit.diagnostics['effective_sample_size']:.0f}"
)
plt.show()

# %% [markdown]
# With separate states the two posteriors coincide, and sampling buys nothing. With overlapping
# states the variational one is too narrow, as we derived. One data set cannot show which is right.
# The manual's benchmarks repeat this over hundreds, and count how often the intervals hold the
# truth. Gibbs's do so as often as they claim.
#
# ## Real fMRI
#
# A short scan has few samples and unclear states, so it is where the difference should be largest.
# We ask for the share of time in the commoner of two states, with a 90% interval from sampled
# paths.

# %%
fmri = pyrodyn.datasets.fmri_or_simulation()
steps = [prepare.Standardize(), prepare.PCA(3)]
for method, guide in {"Variational": None, "Gibbs": pyrodyn.Gibbs(n_draws=300, n_chains=2)}.items():
    scan_fit = pyrodyn.fit(pyrodyn.HMM(2), fmri, prepare=steps, guide=guide)
    summary = analysis.summarize(scan_fit.sample_paths(n_paths=100)).isel(recording=0)
    commoner = summary.isel(state=summary["fractional_occupancy"].argmax("state"))
    lower, upper = (commoner[f"fractional_occupancy_{end}"] for end in ("lower", "upper"))
    print(f"{method}: occupancy from {lower:.2f} to {upper:.2f}")

# %% [markdown]
# The sampler's interval is the wider one. So explore with the variational fit, and sample when an
# interval is itself your result. A test across people does not need it, as its error comes from how
# the people differ.
#
# Finally, exact means exact for the model. If the model is wrong, because samples are
# autocorrelated or embedded, Gibbs gives the exact answer to the wrong question, and its intervals
# are too narrow as well. Nor does a good R-hat show that no other optimum exists, since the chains
# start near the same one.
#
# ## In your own work
#
# To learn whether your states overlap, look at their time courses. If the probabilities are nearly
# always zero or one, the variational intervals are probably sound. If they hover in between, run
# Gibbs on the final model, and compare. A sweep costs little more than a pass of the ordinary fit,
# but you need hundreds of them. Check R-hat and the effective sample size before you quote
# anything, and raise `n_draws` if the fit warns. `fit.to_inference_data()` hands the chains to
# ArviZ, for trace plots and other checks. The recurrent models have no such sampler, since their
# networks are point estimates.
#
# ## Exercises
#
# 1. If the correlation in the Gaussian example is 0.8, how often does the guide's 90% interval hold
#    the truth?
# 2. Estimate the effective sample size of our own sampler. For a chain whose neighbours have
#    correlation $r$, it is roughly the number of draws times $(1 - r) / (1 + r)$.
#
# ## Solutions
#
# The guide's standard deviation is 0.6 where it should be one, so the interval holds the truth
# about two times in three.

# %%
half_width = stats.norm.ppf(0.95) * np.sqrt(1 - 0.8**2)
print(f"Coverage: {stats.norm.cdf(half_width) - stats.norm.cdf(-half_width):.0%}")

# %% [markdown]
# Only a fraction of the draws count. The dependence that narrows the guide also slows the sampler,
# so overlap costs you either accuracy or time.

# %%
r = np.corrcoef(draws[100:-1], draws[101:])[0, 1]
print(f"Correlation {r:.2f}: about {300 * (1 - r) / (1 + r):.0f} effective draws of 300")
