# %% [markdown]
# # 8. Your own observation model, and your own model
#
# **What if the data are not Gaussian?** Brain signals have heavier tails than a Gaussian allows. An
# HMM that is forced to explain them may spend its states on the tails, and call that dynamics.
# Every model here has two halves: how the states follow each other, and how a sample is drawn given
# its state. In this tutorial you will replace first one half and then the other, and find out what
# each is worth.
#
# ## The data
#
# Two states alternate every 50 samples. The first channel is loud in one, and the last channel in
# the other. The noise has a Laplace distribution, whose density falls off with the absolute value
# and not with the square.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value
from scipy import stats

import pyrodyn
from pyrodyn import distributions, observations, plot, prepare

rng = np.random.default_rng(0)
path = np.arange(2000) // 50 % 2
scales = np.array([[3, 1, 1], [1, 1, 3]])
train, test = rng.laplace(0, scales[path]), rng.laplace(0, scales[path])
plot.signals(pyrodyn.read(train)[0], path, duration=400)

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
values = np.linspace(-7, 7, 200)
axes.hist(train[:, 1], 50, density=True, color="0.8", log=True, label="Middle channel")
axes.plot(values, stats.norm(0, train[:, 1].std()).pdf(values), label="Gaussian")
axes.plot(values, stats.laplace.pdf(values), label="Laplace")
axes.set(xlabel="Value", ylabel="Density", ylim=(3e-4, 1))
axes.legend()
plt.show()

# %% [markdown]
# The histogram is on a logarithmic scale, where a Gaussian is a parabola and a Laplace is a tent.
# The best Gaussian has too low a peak, and is far too low in the tails. Plot your own data in this
# way before you choose.
#
# ## The model
#
# We give each state $k$ a scale $b_{kc}$ for each channel $c$. Scales are positive, so their prior
# is log-normal, and we centre it on that channel's standard deviation $\sigma_c$. Then the units of
# the data will not matter.
#
# $$x_{tc} \sim \mathrm{Laplace}(0, b_{s_t c}), \qquad b_{kc} \sim \mathrm{LogNormal}(\log \sigma_c,
# 1)$$

# %%
plot.graphical_model({"s": ["s[-1]", "A"], "x": ["s", "b"]})
plt.show()

# %% [markdown]
# Only the lower box has changed. Recall that forward-backward touched the data in one place, a
# table of each sample's density under each state. It never asked where that table came from. So any
# distribution will do.
#
# ## Deriving the update
#
# It remains to learn the scales. The likelihood sums over paths, so its logarithm looks hard to
# differentiate. But the derivative of a logarithm is the derivative of the thing, over the thing.
# Use that once for the sum, and once in reverse for each of its terms:
#
# $$\nabla \log \sum_s p(x, s) = \sum_s \frac{p(x, s)}{p(x)} \nabla \log p(x, s)$$
#
# The fraction is the posterior probability of the path. So the gradient is the one that we would
# have if the states were known, averaged over what they might be. This is Fisher's identity. With
# known states the log likelihood is a sum over samples, so the average needs only the time courses,
# $\gamma_t(k)$.
#
# In effect each state solves a weighted regression problem of its own. For one channel, the log
# density of a sample is $-\log 2b - |x_t| / b$. Weight it, sum, and set the derivative to zero:
#
# $$\sum_t \gamma_t(k) \left( \frac{|x_t|}{b^2} - \frac{1}{b} \right) = 0, \qquad b = \frac{\sum_t
# \gamma_t(k) |x_t|}{\sum_t \gamma_t(k)}$$
#
# The scale is a weighted mean of absolute values, where a Gaussian would use squares. That is why
# it is robust: a sample ten times too large counts ten times, and not a hundred. You will not need
# to derive this for your own models, since automatic differentiation applies the identity for you.
# But it gives us something to check against.
#
# ## The textbook pair
#
# Here is the model in stock Pyro. It is the program of tutorial 1 with two lines changed. We do not
# even write a guide: `AutoDelta` makes one that holds a single best value for each site. It must
# not see the states, which are summed out. The two states start with different scales, since states
# that start alike would stay alike.


# %%
def laplace_hmm(x):
    with pyro.plate("state", 2):
        transition = pyro.sample("transition", dist.Dirichlet(torch.ones(2)))
        scale = pyro.sample("scale", dist.LogNormal(x.std(0).log(), 1.0).to_event(1))
    probabilities = torch.full((2,), 0.5)
    for t in pyro.markov(range(len(x))):
        state = pyro.sample(
            f"state_{t}", dist.Categorical(probabilities), infer={"enumerate": "parallel"}
        )
        pyro.sample(f"x_{t}", dist.Laplace(0.0, scale[state]).to_event(1), obs=x[t])
        probabilities = transition[state]


pyro.set_rng_seed(0)
pyro.clear_param_store()
start = {"transition": 0.1 + 0.8 * torch.eye(2), "scale": torch.tensor([[2.0, 1, 1], [1, 1, 1]])}
parameters_only = pyro.poutine.block(laplace_hmm, expose=["state", "transition", "scale"])
guide = AutoDelta(parameters_only, init_loc_fn=init_to_value(values=start))
svi = SVI(laplace_hmm, guide, pyro.optim.Adam({"lr": 0.1}), TraceEnum_ELBO(max_plate_nesting=1))
x = torch.tensor(train[:100], dtype=torch.float32)
losses = [svi.step(x) for _ in range(60)]
print(guide.median()["scale"].numpy().round(1))

# %% [markdown]
# From one visit to each state, the scales are already near 3 and 1. This is the way to try an idea.
# For real amounts of data, and to get scores, figures and saved files, we move the two changed
# lines into a class.
#
# ## The fast form
#
# An observation model has two methods. One samples the parameters, with a row for each state. The
# other turns them into a distribution over a sample. `to_event(1)` says that the channels together
# make one observation.


# %%
class Laplace(observations.Observation):
    def parameters(self, n_states, data):
        log_sigma = data.variance.sqrt().log().expand(n_states, -1)
        return {"scale": pyro.sample("scale", dist.LogNormal(log_sigma, 1.0))}

    def distribution(self, parameters, context):
        return dist.Laplace(0.0, parameters["scale"]).to_event(1)


fits = {"Laplace HMM": pyrodyn.fit(pyrodyn.HMM(2, Laplace()), train)}
gamma = fits["Laplace HMM"].time_courses()[0].values
print("Fitted:", fits["Laplace HMM"].parameters["scale"].values.round(2).tolist())
print("Formula:", (gamma.T @ np.abs(train) / gamma.sum(axis=0)[:, None]).round(2).tolist())

# %% [markdown]
# The fit agrees with the formula that we derived. Nothing had to be registered. Before it trained,
# `fit` also checked its fast arithmetic against a plain run of your program, so an edit cannot be
# silently ignored.
#
# Now the other half. A whole new model is a subclass with one method. This one has no memory at
# all, and draws each sample's state independently. `Choice` is a categorical distribution, and
# `Selected` picks that state's density.


# %%
class Mixture(pyrodyn.Model):
    def model(self, batch):
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(self.n_states)))
        emission = self.observation(self.n_states, batch)
        with pyro.plate("time", batch.n_samples):
            states = pyro.sample(
                "states", distributions.Choice(weights), infer={"enumerate": "parallel"}
            )
            pyro.sample("x", distributions.Selected(emission, states), obs=batch.x)


fits["Laplace mixture"] = pyrodyn.fit(Mixture(2, Laplace()), train)
fits["Gaussian HMM"] = pyrodyn.fit(pyrodyn.HMM(2), train)
plot.comparison(pyrodyn.compare(fits, test))
plt.show()

# %% [markdown]
# The figure shows how far each model falls behind the best, in predicting new data. The one that
# made the data wins. Each of the others has one half right, and its distance from zero is the price
# of the other half.
#
# ## Real EEG
#
# Is real EEG heavy-tailed within a state? We whiten four principal components, so that independent
# channels are a fair description. Our class meets a Gaussian with the same freedom, and the
# library's Student-t, whose tails are learnt.

# %%
eeg_train, eeg_test = pyrodyn.datasets.eyes_or_simulation().split(test=0.3, by="block")
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.PCA(4, whiten=True)]
candidates = {
    "Laplace": Laplace(),
    "Diagonal Gaussian": observations.Gaussian(learn_mean=False, covariance="diagonal"),
    "Student-t": observations.StudentT(learn_mean=False),
}
eeg_fits = {
    name: pyrodyn.fit(pyrodyn.HMM(2, observation), eeg_train, prepare=steps)
    for name, observation in candidates.items()
}
print(pyrodyn.compare(eeg_fits, eeg_test, scale="prepared"))

# %% [markdown]
# Our Laplace does not win here. Switching between states already makes heavy tails overall, and
# what is left within a state is milder than a Laplace. The Student-t can choose how heavy to be,
# and it also has correlations. Writing a model is cheap, so let held-out data judge it.
#
# ## In your own work
#
# Test a new part as we tested this one. Simulate data from it with known parameters, fit them, and
# check that the truth comes back. Do that before you touch real data, where a mistake looks just
# like a finding. Scale your priors by the data, as we did with each channel's standard deviation,
# or the model will behave differently in volts and in microvolts.
#
# A saved fit holds numbers and no code, so that opening one is safe. Keep your class in a module,
# and hand it back when you load, as in `pyrodyn.load(path, observation=Laplace())`. Before you
# write one, see whether the library has it already. It comes with Student-t, Poisson,
# autoregressive and regression models, and those that it ships are faster than a general one can
# be.
#
# ## Exercises
#
# 1. Set `lags = 1` in a subclass, and centre its distribution on a gain for each state times the
#    sample before. Can it tell apart states that differ only in their autocorrelation?
# 2. Why does the mixture lose to the HMM? Compare how often each gets the state right.
#
# ## Solutions
#
# It can, and it finds gains near 0.8 and -0.8. `context.lagged` has the shape (time, lag, channel).


# %%
class LaggedLaplace(Laplace):
    lags = 1

    def parameters(self, n_states, data):
        gain = pyro.sample("gain", dist.Normal(torch.zeros(n_states, 1), 1.0))
        return {"gain": gain, **super().parameters(n_states, data)}

    def distribution(self, parameters, context):
        return dist.Laplace(parameters["gain"] * context.lagged, parameters["scale"]).to_event(1)


series = rng.laplace(size=(2000, 1))
for t in range(1, 2000):
    series[t] += (0.8, -0.8)[path[t]] * series[t - 1]
print(pyrodyn.fit(pyrodyn.HMM(2, LaggedLaplace()), series).parameters["gain"].values.round(2))

# %% [markdown]
# The mixture must judge each sample alone, and a loud channel often gives a small value. The HMM
# pools the neighbours.

# %%
for name in ("Laplace HMM", "Laplace mixture"):
    print(f"{name}: Dice {pyrodyn.analysis.dice(path, fits[name].state_paths()[0].values):.2f}")
