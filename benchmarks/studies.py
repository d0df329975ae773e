"""Simulated studies with a known number of states, each with the model and steps that suit it.

A study's function takes a seed and returns (recordings, model, steps). One state means that the
recordings are stationary.
"""

import numpy as np
from common import DATA
from scipy import linalg, signal

import pyrodyn
from pyrodyn import observations, prepare

ZERO_MEAN = pyrodyn.HMM(2, observations.Gaussian(learn_mean=False))
EMBED = [prepare.Standardize(), prepare.TimeDelayEmbed(5), prepare.PCA(16), prepare.Standardize()]


def markov_path(n_samples, transition, rng):
    """A path of a Markov chain that starts anywhere."""
    path, edges = [rng.integers(len(transition))], transition.cumsum(axis=1)
    for uniform in rng.random(n_samples - 1):
        path.append(min(np.searchsorted(edges[path[-1]], uniform), len(transition) - 1))
    return np.array(path)


def oscillators(rng, size):
    """The two coefficients of each source's damped oscillation, of 4 to 30 Hz at a rate of 100."""
    radius, angle = rng.uniform(0.7, 0.95, size), 2 * np.pi * rng.uniform(0.04, 0.3, size)
    return 2 * radius * np.cos(angle), -(radius**2)


def personal_mixing(rng, size, spread):
    """A linear map near the identity, as a person's anatomy gives."""
    return linalg.expm(spread * rng.normal(size=(size, size)) / np.sqrt(size))


def lengths(rng, count, typical):
    """Unequal lengths of recordings."""
    return (typical * rng.uniform(0.6, 1.4, count)).astype(int)


def stationary_eeg(seed, spread=0.0):
    """Mixed rhythms over a red background, low-pass filtered. `spread` makes the people differ."""
    rng, size = np.random.default_rng(seed), 6
    first, second = oscillators(rng, size)
    mixing, lowpass = rng.normal(size=(size, size)), signal.butter(4, 0.8, output="sos")
    recordings = []
    for n_samples in lengths(rng, 6, 1000):
        own = first * (1 - spread * rng.uniform(0, 0.3, size))  # each person's own frequencies
        noise = rng.normal(size=(2, size, n_samples + 200))
        rhythms = [signal.lfilter([1], [1, -a, -b], e) for a, b, e in zip(own, second, noise[0])]
        sources = np.array(rhythms) + signal.lfilter([1], [1, -0.9], noise[1])
        mixed = sources.T @ mixing @ personal_mixing(rng, size, spread)
        recordings.append(signal.sosfiltfilt(lowpass, mixed, axis=0)[200:])
    return recordings, ZERO_MEAN, EMBED


def stationary_fmri(seed, spread=0.0):
    """Correlated regions, filtered to 0.01-0.1 Hz at a repetition time of 2 s."""
    rng, size = np.random.default_rng(seed), 12
    mixing = np.eye(size) + rng.normal(size=(size, 3)) @ rng.normal(size=(3, size)) / 4
    band = signal.butter(2, [0.01, 0.1], "bandpass", fs=0.5, output="sos")
    recordings = []
    for n_samples in lengths(rng, 16, 250):
        mixed = (
            rng.normal(size=(n_samples + 100, size)) @ mixing @ personal_mixing(rng, size, spread)
        )
        recordings.append(signal.sosfiltfilt(band, mixed, axis=0)[50:-50])
    return recordings, pyrodyn.HMM(2), [prepare.Standardize(), prepare.PCA(8)]


def switching_autoregression(seed, n_states, spread=0.0, stay=0.985):
    """Six mixed sources whose rhythms and input change with the state."""
    rng, size = np.random.default_rng(seed), 6
    first, second = oscillators(rng, (n_states, size))
    gains = np.exp(0.4 * rng.normal(size=(n_states, size))) * np.sqrt(1 - second**2)
    mixing = personal_mixing(rng, size, 1.0)
    transition = np.where(np.eye(n_states), stay, (1 - stay) / (n_states - 1))
    recordings = []
    for n_samples in lengths(rng, 6, 2000):
        path = markov_path(n_samples, transition, rng)
        sources = gains[path] * rng.normal(size=(n_samples, size))
        for t, state in enumerate(path[2:], 2):
            sources[t] += first[state] * sources[t - 1] + second[state] * sources[t - 2]
        recordings.append(sources @ mixing @ personal_mixing(rng, size, spread))
    return recordings, ZERO_MEAN, EMBED


def canonical(seed, n_states, size=80, n_people=6):
    """Some states of the canonical HMM of Gohil et al. (2026), in its first `size` components.

    There are 125 samples a component in a typical recording, which is 40 s for the whole model.
    """
    rng, folder = np.random.default_rng(seed), DATA / "canonical_hmm" / "Giles38" / "08_states"
    kept = rng.permutation(8)[:n_states]
    roots = np.linalg.cholesky(np.load(folder / "covs.npy")[kept, :size, :size].astype(float))
    rows = np.load(folder / "trans_prob.npy").astype(float)[kept][:, kept] + 1e-4
    stays = np.load(folder / "trans_prob.npy").diagonal()[kept]
    moves = rows * (1 - np.eye(n_states))
    transition = np.diag(stays) + moves / moves.sum(axis=1, keepdims=True) * (1 - stays[:, None])
    recordings = []
    for n_samples in lengths(rng, n_people, 125 * size):
        path = markov_path(n_samples, transition, rng)
        recordings.append(np.einsum("tab,tb->ta", roots[path], rng.normal(size=(n_samples, size))))
    return recordings, ZERO_MEAN, []


def oscillating(seed, n_states):
    """Networks that take turns to carry a sine wave, with lifetimes that are not geometric."""
    data = pyrodyn.simulate.oscillating_networks(2000, n_states, 8, n_recordings=6, seed=seed).data
    return data, ZERO_MEAN, EMBED
