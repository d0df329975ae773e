# %% [markdown]
# # 3. Delay embedding, envelopes and bursts
#
# **How can a Gaussian state have a frequency?** By itself it cannot, since it describes one
# instant, and a rhythm takes time. Yet rhythms are what MEG and EEG are made of. The answer lies in
# how the data are prepared, and that choice decides what the states can differ in. It matters more
# to your findings than the choice of model.
#
# ## The data
#
# One simulated channel switches between a rhythm at 10 Hz and one at 22 Hz, over a background of
# noise. The two have the same power. Your eye can tell them apart by the spacing of the waves.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro.infer import SVI, TraceEnum_ELBO

import pyrodyn
from pyrodyn import analysis, observations, plot, prepare, simulate
from pyrodyn.textbook import hmm

truth = simulate.oscillating_networks(6000, 2, 1, frequencies=[10, 22], amplitude=3)
x, path = truth.data[0].values[:, 0], truth.state_paths[0].values
plot.signals(truth.data[0], truth.state_paths[0], duration=4)
for state in (0, 1):
    print(
        f"State {state}: mean {x[path == state].mean():.2f}, variance {x[path == state].var():.2f}"
    )
plt.show()

# %% [markdown]
# The two states have nearly the same mean and variance. Those are all that a Gaussian of one
# channel has, so an HMM of these samples has nothing to go on. If you shuffled the samples within a
# state, the rhythm would be gone, and that model would not notice.
#
# ## The model
#
# In a regression you would add lagged copies of a variable as further columns. *Time-delay
# embedding* does just that. It replaces each sample with the window around it, and hands those
# vectors to the same HMM as before, with its means fixed at zero:
#
# $$y_t = (x_{t-L}, \dots, x_t, \dots, x_{t+L}), \qquad y_t \sim \mathcal{N}(0, C_{s_t})$$
#
# The window holds $2L + 1$ samples, which pyrodyn calls the number of lags.

# %%
plot.graphical_model({"s": ["s[-1]", "A"], "y": ["s", "C"]}, observed=["y"])
plt.show()

# %% [markdown]
# Notice what this picture claims: that neighbouring windows are independent, given their states.
# That is plainly false, as they share all but one of their samples. The model still finds good
# states, but it counts each sample once for every lag. So it is far too sure of itself, a point to
# which we return.
#
# ## Deriving a state's spectrum
#
# Why should a covariance matrix know about frequency? Take a wave with frequency $f$, amplitude $a$
# and a phase $\phi$ that is equally likely to be anything. Multiply two of its values, a time
# $\tau$ apart. A product of cosines is half the sum of two others, the cosines of the angles'
# difference and of their sum:
#
# $$x_t x_{t+\tau} = \frac{a^2}{2} \cos(2 \pi f \tau) + \frac{a^2}{2} \cos(2 \pi f (2t + \tau) + 2
# \phi)$$
#
# The second term averages to zero over the phase. What is left is the *autocovariance*, and it is
# itself a wave, at the same frequency:
#
# $$r(\tau) = E[x_t x_{t+\tau}] = \frac{a^2}{2} \cos(2 \pi f \tau)$$
#
# Independent waves add their autocovariances. So for any mixture of rhythms, $r$ is a sum of
# cosines, each weighted by the power at its frequency. In other words the autocovariance and the
# spectrum are a Fourier pair, and either determines the other.
#
# Now look at the embedded vector. Entry $(i, j)$ of its covariance is the mean product of two
# samples that lie $i - j$ steps apart, which is $r(i - j)$. The matrix is the autocovariance, laid
# out along its diagonals. We can check that with the true states.

# %%
windows = np.lib.stride_tricks.sliding_window_view(x, 11)
centres = path[5:-5]

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
for state, frequency in enumerate([10, 22]):
    covariance = np.cov(windows[centres == state].T)
    (dots,) = axes.plot(
        np.arange(11) * 10, covariance[0] / covariance[0, 0], "o", label=f"{frequency} Hz"
    )
    delays = np.linspace(0, 0.1, 100)
    axes.plot(
        1000 * delays, np.cos(2 * np.pi * frequency * delays), color=dots.get_color(), alpha=0.4
    )
axes.set(xlabel="Delay (ms)", ylabel="Autocorrelation")
axes.legend()
plt.show()

# %% [markdown]
# The dots follow the cosines. They fall short of them because part of the signal is noise, and
# because a long window is more likely to span a switch. With several channels, the entries between
# channels hold their delayed correlations too, which is to say their coherence and phase.
#
# ## The textbook pair
#
# Nothing in the model needs to change. We pass windows to the same program as in tutorial 1. To
# keep it quick we take windows of five samples, and only every fourth of them, from the first five
# seconds.

# %%
pyro.set_rng_seed(0)
pyro.clear_param_store()
y = torch.tensor(np.lib.stride_tricks.sliding_window_view(x / x.std(), 5)[:500:4].copy())
svi = SVI(hmm.model, hmm.guide, pyro.optim.Adam({"lr": 0.05}), TraceEnum_ELBO(max_plate_nesting=1))
losses = [svi.step(y, n_states=2) for _ in range(150)]

root = pyro.param("precision_root").detach()
for state, covariance in enumerate((root @ root.mT).inverse()):
    print(f"State {state}: autocorrelation", (covariance[0] / covariance[0, 0]).numpy().round(1))

# %% [markdown]
# Read each row as the first five dots of a curve above. The state whose values turn negative sooner
# has the faster rhythm.
#
# ## The fast form
#
# In pyrodyn, preparation is a list of steps that the fit keeps, so that new data are treated in the
# same way. Results come back on the recording's own time axis. We compare three choices. The third
# is the other common one: filter to a band, and model its *envelope*, the height of its waves. A
# burst then shows as a change in the mean, so those states need means.

# %%
zero_mean = observations.Gaussian(learn_mean=False)
choices = {
    "As it is": (zero_mean, []),
    "Embedded": (zero_mean, [prepare.TimeDelayEmbed(11)]),
    "Envelope": (observations.Gaussian(), [prepare.Bandpass(7, 13), prepare.AmplitudeEnvelope()]),
}
fits = {}
for name, (observation, steps) in choices.items():
    fits[name] = pyrodyn.fit(pyrodyn.HMM(2, observation), truth.data, prepare=steps)
    print(f"{name}: Dice {analysis.dice(truth.state_paths, fits[name].state_paths()):.2f}")
plot.matrices(fits["Embedded"].covariances)
plt.show()

# %% [markdown]
# Unprepared, the fit is near chance, which for two states is 0.5. The envelope works, but only
# because we told it the band. The embedding needed no band. Its covariances have stripes one period
# apart: ten samples for the slow rhythm, and four or five for the fast one.
#
# ## Real EEG
#
# A visit to a state with a spectral peak is a *burst*. The usual way to find bursts is to threshold
# an envelope, which needs both a band and a threshold. The HMM needs neither. We fit three states
# to one channel at the back of the head. Each state's spectrum is then estimated from the original
# signal, at the times when that state was on.

# %%
eeg = pyrodyn.datasets.eyes_or_simulation()
occipital = pyrodyn.read(eeg, channels=["Oz"])
steps = [prepare.Bandpass(1, 35), prepare.Resample(80), prepare.TimeDelayEmbed(11)]
fit = pyrodyn.fit(pyrodyn.HMM(3, zero_mean), occipital, prepare=steps)
plot.signals(occipital[1], fit.state_paths()[1], duration=8)
plot.spectra(analysis.multitaper(occipital, fit.time_courses(), frequency_range=(2, 35)))
print(analysis.summarize(fit.state_paths())["fractional_occupancy"].to_pandas().round(2))
plt.show()

# %% [markdown]
# Find the state with the tallest peak near 10 Hz, and then its column in the table: it is rare with
# the eyes open. The peak has a flat top because this estimator averages over 4 Hz.
# `pipelines.bursts` runs the same analysis on every channel of a study.
#
# Two cautions go with embedding. Columns multiply, so 38 channels with 15 lags make 570, and
# principal component analysis (`prepare.PCA`) must follow. It keeps the strongest directions, which
# favours slow rhythms. And since samples are counted many times, posterior intervals are too
# narrow. Judge an effect by how it varies across people, as tutorial 10 does.
#
# ## In your own work
#
# Decide first what you want the states to differ in. For power in one known band, an envelope is
# simple and has few parameters. For spectra and coherence across bands, embed. For fMRI, do
# neither, since its signals have no rhythm worth resolving. Lags count samples, so resample before
# you embed, and think of the window in milliseconds. Whatever you choose, estimate the states'
# spectra from the original recordings, as we did here. They then show what really happened during
# each state, at frequencies that the preparation had removed as well as those that it kept.
#
# ## Exercises
#
# 1. Fit the simulation with 3, 11 and 41 lags. Where is Dice highest, and why does it fall?
# 2. Take the envelope from 28 to 40 Hz, where neither rhythm lies. Do you still get states?
#
# ## Solutions
#
# These rhythms are strong and far apart, so even a short window separates them. A window of 41
# samples is nearly as long as a burst, and blurs its edges. Weaker or closer rhythms need longer
# windows.

# %%
for n_lags in (3, 11, 41):
    steps = [prepare.TimeDelayEmbed(n_lags)]
    fit = pyrodyn.fit(pyrodyn.HMM(2, zero_mean), truth.data, prepare=steps)
    print(f"{n_lags} lags: Dice {analysis.dice(truth.state_paths, fit.state_paths()):.2f}")

# %% [markdown]
# You do, and they have plausible lifetimes, but little to do with the truth. Filtered noise waxes
# and wanes smoothly, and an HMM will divide it into high and low. Tutorial 11 shows how to catch
# that.

# %%
steps = [prepare.Bandpass(28, 40), prepare.AmplitudeEnvelope()]
paths = pyrodyn.fit(pyrodyn.HMM(2), truth.data, prepare=steps).state_paths()
print(f"Dice {analysis.dice(truth.state_paths, paths):.2f}")
print("Lifetimes (s):", analysis.summarize(paths)["mean_lifetime"].values.round(2))
