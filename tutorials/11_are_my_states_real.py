# %% [markdown]
# # 11. Are my states real?
#
# **Would I have found states if there were none?** Ask a model for three states and you get three,
# each with a map, a lifetime and a tight interval. They may even predict held-out data better than
# one state does. None of that shows that anything switched. In this tutorial we manufacture
# convincing states from noise, work out why that happens, and build a test that they fail.
#
# ## The data
#
# Here are four channels of smooth noise. Each sample is 0.9 times the one before, plus a fresh
# Gaussian value. The rule never changes, so the process is *stationary*: every stretch of it has
# the same distribution as every other.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO
from scipy import signal

import pyrodyn
from pyrodyn import observations, plot, prepare
from pyrodyn.textbook import hmm

rng = np.random.default_rng(0)


def smooth(shocks, memory=0.9):
    return signal.lfilter([1], [1, -memory], shocks, axis=0)


noise = smooth(rng.normal(size=(3000, 4)))
plot.signals(pyrodyn.read(noise)[0], duration=600)
plt.show()

# %% [markdown]
# There seem to be episodes, in which a channel stays high, or two channels move together. Filtered
# EEG, amplitude envelopes and fMRI are smooth too, with neighbouring samples often correlated at
# 0.6 to 0.9. The question is whether a model is fooled as easily as the eye.
#
# ## The model
#
# The first picture is what the HMM assumes. The second is what made these data.

# %%
plot.graphical_model({"s": ["s[-1]"], "x": ["s"]})
plot.graphical_model({"x": ["x[-1]"]})
plt.show()

# %% [markdown]
# In the data, each sample depends directly on the last. The HMM has no such arrow. Its only way to
# make neighbouring samples alike is to route the dependence through the states, and so it will. The
# states are then a crude autoregression.
#
# ## Deriving the false gain
#
# We can work out how much there is to gain. Take one channel with unit variance, and a correlation
# $\rho$ between neighbours. The mean log density of a Gaussian with variance $v$ is
# $-\frac{1}{2} \log(2 \pi e v)$. A model with one state forecasts every sample with variance one. A
# regression on the previous sample leaves only $1 - \rho^2$ unexplained. The difference, for each
# sample and channel, is
#
# $$-\frac{1}{2} \log(1 - \rho^2)$$
#
# At 0.9 that is 0.83 nats, or nearly 5,000 nats for 1,500 samples of four channels. An HMM can
# collect part of it, by letting its state record whether the signal was recently high or low. The
# gain is real, and it will hold up on new data. It is evidence of memory, and not of switching.
#
# ## The textbook pair
#
# To be sure that this is the model's doing and not the software's, we give the plain program one
# channel.

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
x = torch.tensor(noise[:120, :1] / noise[:, 0].std())
svi = SVI(hmm.model, hmm.guide, pyro.optim.Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=1))
losses = [svi.step(x, n_states=2) for _ in range(100)]
counts = pyro.param("move_counts").detach()
print("Means:", pyro.param("mean_loc").detach().numpy().ravel().round(1))
print("Probabilities of staying:", (counts.diag() / counts.sum(1)).numpy().round(2))

# %% [markdown]
# It finds a high state and a low state, both of them lasting, just as we predicted.
#
# ## The fast form
#
# Now all four channels, with half of the samples held out.

# %%
fits = {f"K = {n}": pyrodyn.fit(pyrodyn.HMM(n), noise[:1500]) for n in (1, 3)}
print(pyrodyn.compare(fits, noise[1500:], scale="prepared"))
plot.signals(pyrodyn.read(noise[:1500])[0], fits["K = 3"].state_paths()[0], duration=600)
plt.show()

# %% [markdown]
# Three states win by hundreds of nats and many standard errors, and their path looks like one from
# a paper. Only the warning hints that something is wrong. The comparison was with independent
# noise, which nobody believed in. We need to compare with noise that is as smooth as the data.
# Left to itself, `compare` would do that by scoring each sample given its past, which it calls the
# signal scale. Here we asked for the prepared scale, to see the trap.
#
# ## Building a null
#
# A stationary Gaussian process is described completely by its mean and its spectra, including those
# between channels. So we want random data with the same spectra as ours. Take the Fourier transform
# $X_a(f)$ of each channel $a$. The spectrum between two channels is one transform times the
# conjugate of the other. Now turn each frequency by a random angle $\phi(f)$, the same in every
# channel. The angles cancel:
#
# $$X_a(f) e^{i \phi(f)} \cdot X_b^*(f) e^{-i \phi(f)} = X_a(f) X_b^*(f)$$
#
# So every power, correlation and autocorrelation is kept exactly. What is lost is the alignment
# between frequencies, which is what confines an event to one moment. The result is called a
# *surrogate* (Prichard and Theiler 1994). To see it at work, we make data that do switch: the same
# smooth noise, driven three times as hard in one pair of channels, and then in the other.


# %%
def surrogate(x):
    transform = np.fft.rfft(x, axis=0)
    angles = rng.uniform(0, 2 * np.pi, size=(len(transform), 1))
    angles[[0, -1]] = 0  # these two coefficients must stay real
    return np.fft.irfft(transform * np.exp(1j * angles), len(x), axis=0)


path = np.arange(3000) // 100 % 2
switching = smooth(rng.normal(size=(3000, 4)) * np.array([[3, 3, 1, 1], [1, 1, 3, 3]])[path], 0.7)
scrambled = surrogate(switching)
print("Same covariance:", np.allclose(np.cov(switching.T), np.cov(scrambled.T)))
for name, values in {"Switching": switching, "Its surrogate": scrambled}.items():
    plot.signals(pyrodyn.Recording(values, name=name), duration=600)
plt.show()

# %% [markdown]
# The surrogate is just as smooth, but its power is spread evenly over time. The test now writes
# itself. Measure the held-out gain of the states over one state. Do the same for each of 19
# surrogates, repeating the preparation and the fit. If the data are stationary noise, they are just
# one more of the 20, and equally likely to take any rank. So the chance that they come first is
# 0.05.

# %%
for name, values in {"Noise": noise, "Switching": switching}.items():
    tested = pyrodyn.null_test(pyrodyn.HMM(2), values, n_surrogates=19)
    print(f"{name}: {tested}")
    tested.plot().suptitle(name)
plt.show()

# %% [markdown]
# Both gains are well above zero. But the noise gains about as much as its surrogates do, whereas
# the switching data stand clear of theirs. The distance from the surrogates is the evidence, and
# the distance from zero is not.
#
# ## Real EEG
#
# Eyes open against eyes closed would be too easy, so we ask a harder question. Within the minute
# with the eyes closed, does alpha come and go, more than a steady noisy rhythm would? Narrow-band
# noise waxes and wanes by itself, so the answer is not obvious.

# %%
closed = pyrodyn.datasets.eyes_or_simulation()[1]
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.Standardize()]
steps += [prepare.TimeDelayEmbed(7), prepare.PCA(16)]
model = pyrodyn.HMM(2, observations.Gaussian(learn_mean=False))
tested = pyrodyn.null_test(model, closed, prepare=steps, n_surrogates=19)
print(tested)
tested.plot()
plt.show()

# %% [markdown]
# Notice first that the surrogates gain too. That much is owed to the rhythm and the embedding. Then
# see where the data lie. If they are beyond all the surrogates, this recording is not stationary
# Gaussian noise. That is all that a small p-value says. Blinks, a slow drift or heavy tails would
# also produce it, and a smooth change of power would do as well as a switch.
# `surrogates="heavy_tails"` rules out one of those. For the rest, look at each state's map and at
# the traces behind it.
#
# In a group there is one more way to be fooled, which the first exercise explores. Before you
# interpret states, then, ask three things. Do they beat surrogates? Does every person visit them?
# Do they come back in the other half of the data, as in tutorial 9?
#
# ## In your own work
#
# Run the null test with exactly the preparation and settings of your main analysis. If you chose
# those by looking at the data, the test is a little too kind, since the surrogates had no such
# help. Nineteen surrogates cannot give a p-value under 0.05, so use 99 for a paper. A test that
# fails is not proof that there are no states. Short recordings give it little power, and the honest
# report is that the data could not tell.
#
# ## Exercises
#
# 1. Simulate four people with no dynamics, each with a covariance of their own. Fit four states.
#    What are they? Then add `prepare.AlignCovariances()`.
# 2. Give the HMM the arrow that it lacked, with `observations.Autoregressive(1)`. Do three states
#    still beat one on the smooth noise?
#
# ## Solutions
#
# The states are the people, and the fit says so. After alignment, who was recorded explains almost
# nothing.

# %%
people = [rng.normal(size=(1000, 4)) * rng.uniform(0.5, 2, size=4) for _ in range(4)]
people = pyrodyn.read(people, labels={"subject": ["a", "b", "c", "d"]})
for name, steps in {"As they are": [], "Aligned": [prepare.AlignCovariances()]}.items():
    fit = pyrodyn.fit(pyrodyn.HMM(4), people, prepare=steps)
    print(f"{name}: identity {fit.diagnostics['identity']:.0%}")

# %% [markdown]
# They do not. Once the memory has a proper home, the states have nothing left to explain.

# %%
lagged = observations.Autoregressive(1)
fits = {f"K = {n}": pyrodyn.fit(pyrodyn.HMM(n, lagged), noise[:1500]) for n in (1, 3)}
print(pyrodyn.compare(fits, noise[1500:]))
