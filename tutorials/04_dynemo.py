# %% [markdown]
# # 4. DyNeMo and mixtures
#
# **What if several networks are active at once?** An HMM must pick one state at each moment. If two
# networks overlap in time, it has to spend a third state on the pair. DyNeMo (Gohil et al. 2022)
# lets its networks, called *modes*, mix in any proportions. The price is that the hidden variable
# becomes continuous, and can no longer be summed out. This tutorial derives the trick that trains
# it anyway.
#
# ## The data
#
# We simulate three modes, each a covariance over 16 channels. Their shares rise and fall smoothly.

# %%
import inspect

import matplotlib.pyplot as plt
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare, simulate
from pyrodyn.textbook import dynemo

truth = simulate.soft_mixing(6000, n_modes=3, n_channels=16)
plot.signals(truth.data[0], duration=2)
plot.time_courses(truth.time_courses, duration=2)
plt.show()

# %% [markdown]
# The traces swell and shrink, with no sharp edges. In the second figure the colours are stacked, so
# the thickness of each band is that mode's share. Often two or three are present at once.
#
# ## The model
#
# The shares $\alpha_t$ must be positive and sum to one. As in multinomial regression, we get them
# from unconstrained numbers $\theta_t$, called *logits*, by the softmax function. It exponentiates
# each, and divides by the total. The modes' means and covariances are then mixed in those
# proportions:
#
# $$\alpha_t = \mathrm{softmax}(\theta_t), \qquad x_t \sim \mathcal{N} \left( \sum_j \alpha_{jt}
# \mu_j, \sum_j \alpha_{jt} C_j \right)$$
#
# In place of a transition matrix, the logits follow an autoregression. Its mean and spread come
# from an LSTM, a recurrent neural network that keeps a running summary of all that it has read.
# Think of it as a flexible regression of the next logits on their whole past.

# %%
plot.graphical_model({r"\theta": [r"\theta[:]", r"\mathrm{LSTM}"], "x": [r"\theta", r"\mu", "C"]})
plt.show()

# %% [markdown]
# The curved arrow is new: the past reaches the future directly, and not only through the present.
# So forward-backward is lost twice over. The sum would be an integral, and the chain is not Markov.
#
# ## Deriving reparametrisation
#
# The logits therefore join the guide, each with a Gaussian of mean $m$ and standard deviation
# $\sigma$. The ELBO of tutorial 2 is an expectation under that guide, and to climb it we need its
# gradient. For one logit, and with $h$ for whatever is being averaged, we want the derivative of
# $E[h(\theta)]$ with respect to $m$. The trouble is that $m$ is not inside $h$. It is in the
# distribution of the draws.
#
# One answer differentiates the density. The derivative of a density is itself times the derivative
# of its logarithm, so the result is again an expectation, which draws can estimate:
#
# $$\frac{d}{dm} E[h(\theta)] = E \left[ h(\theta) \frac{\theta - m}{\sigma^2} \right]$$
#
# This is the *score function* estimator. It nudges the guide towards draws that happened to do
# well, without asking why they did. The other answer moves the randomness out of the way. A
# Gaussian draw is a standard one, stretched and shifted. That noise $\epsilon$ does not depend on
# $m$, so the derivative passes straight inside:
#
# $$\theta = m + \sigma \epsilon, \qquad \frac{d}{dm} E[h(m + \sigma \epsilon)] = E[h'(m + \sigma
# \epsilon)]$$
#
# This is *reparametrisation*. Both estimators are right on average. Compare them on a function like
# a log likelihood, with a peak at 2 and a large constant. At zero the true gradient is 4.


# %%
def log_likelihood(theta):
    return -((theta - 2) ** 2) - 20


torch.manual_seed(0)
noise = torch.randn(10_000)
mean = torch.zeros(10_000, requires_grad=True)  # a copy for each draw, to see each one's gradient
log_likelihood(mean + noise).sum().backward()
estimates = {"Score function": log_likelihood(noise) * noise, "Reparametrised": mean.grad}
for name, gradients in estimates.items():
    print(f"{name}: mean {gradients.mean():.1f}, standard deviation {gradients.std():.1f}")

# %% [markdown]
# The reparametrised gradient is over ten times less noisy, so one draw does the work of more than a
# hundred. It uses the slope of the function, which the score function ignores. With thousands of
# logits in a batch, that is the difference between training and not. Pyro does it for you whenever
# it can.
#
# ## The textbook pair
#
# One more idea is needed. A mean and a spread for every logit would be millions of numbers, and
# useless for a new recording. So a second network, the *encoder*, reads the data and outputs them.
# This is called *amortised* inference. Read the model's loop against the equations, and then the
# guide's.

# %%
print(inspect.getsource(dynemo.DyNeMo.model))
print(inspect.getsource(dynemo.DyNeMo.guide))

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
x = torch.tensor(truth.data[0].values[:60, :4], dtype=torch.float32)
pair = dynemo.DyNeMo(n_modes=2, n_channels=4)
svi = SVI(pair.model, pair.guide, pyro.optim.Adam({"lr": 0.02}), Trace_ELBO())
elbos = torch.tensor([-svi.step(x / x.std(0)) for _ in range(100)])
print(f"ELBO: {elbos[:10].mean():.0f} at first, {elbos[-10:].mean():.0f} at last")

# %% [markdown]
# The bound rises, as the modes and both networks train together. Sixty samples are far too few to
# learn modes from, however, and a Python loop over thousands would take hours.
#
# ## The fast form
#
# `pyrodyn.DyNeMo` has one site for the whole sequence, and trains on many short stretches at once.
# We fit an HMM too. For each we measure how far the covariance that it implies at each moment lies
# from the true one.

# %%
fits = {
    "DyNeMo": pyrodyn.fit(pyrodyn.DyNeMo(n_modes=3), truth.data),
    "HMM": pyrodyn.fit(pyrodyn.HMM(n_states=3), truth.data),
}
rows = [truth.time_courses[0].assign_coords(recording="Truth")]
true_covariance = truth.time_courses[0].dot(truth.covariances)
for name, fit in fits.items():
    courses = fit.time_courses()[0]
    order = analysis.match_states(truth.time_courses, courses)
    rows.append(analysis.relabel(courses, order).assign_coords(recording=name))
    distance = analysis.riemannian_distance(true_covariance, courses.dot(fit.covariances))
    print(f"{name}: mean distance from the true covariance {distance.mean():.2f}")
plot.time_courses(rows, duration=2)
plt.show()

# %% [markdown]
# The HMM turns smooth changes into steps, and its covariance is further from the truth. The two
# lower panels look like the same kind of thing, but are not. Half a colour in the HMM's panel means
# that it is *unsure* which single state is on. In DyNeMo's it means an *amount* of that mode.
#
# Amounts are harder to pin down than states. More extreme modes, mixed more gently, can give the
# same covariances. So trust the shape of a time course more than its height, and heed any warning
# that two modes are weakly identified.
#
# ## Real EEG
#
# We prepare the resting EEG as before, and ask for three modes.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize(pooled=True)]
zero_mean = observations.Gaussian(learn_mean=False)
embedding = [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
fit = pyrodyn.fit(pyrodyn.DyNeMo(3, observation=zero_mean), eeg, prepare=steps + embedding)
plot.time_courses(fit.time_courses(), duration=20)
plot.spectra(analysis.covariance_spectra(fit.channel_covariances(lagged=True)))
plt.show()

# %% [markdown]
# The spectra come straight from the modes' covariances, by the Fourier pair of tutorial 3. Seven
# lags make them broad. The mode with the most power near 10 Hz takes a larger share when the eyes
# are closed, and its share comes and goes within that recording, as the alpha waves do. The warning
# is the one that we met in tutorial 1, and has the same innocent cause.
#
# In DyNeMo one time course sets both the channels' power and their correlations. M-DyNeMo gives
# each its own, so that we can ask whether they move together. We skip the embedding, to keep to
# electrodes.

# %%
both = pyrodyn.fit(pyrodyn.MDyNeMo(2, observation=zero_mean), eeg, prepare=steps)
power, correlation = both.time_courses(kind="power"), both.time_courses(kind="correlation")
print(f"Correlation of the two courses: {abs(analysis.correlate(power, correlation)[0, 0]):.2f}")

# %% [markdown]
# A value near one would mean that a single time course was enough. Expect some correlation on the
# scalp in any case: one strong source raises both the power of nearby electrodes and their
# agreement.
#
# ## In your own work
#
# Modes have no visits, so lifetimes do not apply to them directly. `analysis.summarize_modes` gives
# each one's mean share and how much that varies. Mind that a share is not a share of the signal. A
# mode with a huge covariance can dominate the data while its share stays small, and
# `fit.time_courses(weighted=True)` corrects for that. Training is also noisier than the HMM's, so
# run several seeds, and interpret only the modes that they agree on.
#
# ## Exercises
#
# 1. Change the constant in `log_likelihood` from 20 to 2,000. What happens to each estimator's
#    noise?
# 2. Fit the simulation with `prior_network="independent"`, which removes the model's LSTM. Let both
#    fits generate time courses with no data. What had the LSTM learnt?
#
# ## Solutions
#
# A constant has no slope, so the reparametrised gradient is unchanged. The score function's noise
# grows with it. A real log likelihood holds the terms of all the other samples, which act as such a
# constant.

# %%
print(f"Score function: standard deviation {((log_likelihood(noise) - 1980) * noise).std():.0f}")

# %% [markdown]
# It had learnt that shares change slowly. Without it, each sample's mixture is drawn afresh.

# %%
forgetful = pyrodyn.fit(pyrodyn.DyNeMo(3, prior_network="independent"), truth.data)
for name, fit in {"LSTM": fits["DyNeMo"], "Independent": forgetful}.items():
    share = fit.sample(1000)["time_course"][:, 0].to_pandas()
    print(f"{name}: correlation with the sample before, {share.autocorr():.2f}")
