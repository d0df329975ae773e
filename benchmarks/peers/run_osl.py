"""osl-dynamics' side of the benchmarks. It reads in.npz and writes out.npz in the working folder."""

import sys
import time

import numpy as np

given = dict(np.load("in.npz"))


def clocked(function, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def train(model, n_epochs, after_epoch=None):
    """Seconds for each epoch. The first includes tracing the graph."""
    import keras
    from osl_dynamics.data import Data

    class Clock(keras.callbacks.Callback):
        def on_epoch_begin(self, *_):
            self.start = time.perf_counter()

        def on_epoch_end(self, *_):
            seconds.append(time.perf_counter() - self.start)
            if after_epoch:
                after_epoch()

    seconds = []
    model.fit(Data(list(given["x"])), epochs=n_epochs, callbacks=[Clock()], verbose=0)
    return np.array(seconds)


def shared(**more):
    sizes = {"n_channels": given["x"].shape[-1], "sequence_length": 200, "batch_size": 16}
    return sizes | {"learn_means": False, "learn_covariances": True, "learning_rate": 0.01} | more


def hmm():
    from osl_dynamics.models.hmm import Config, Model

    count, fitted = int(given["n_epochs"]), []
    model = Model(Config(**shared(n_states=8, n_epochs=20)))
    seconds = train(
        model, count, lambda: fitted.append((model.get_covariances(), model.get_trans_prob()))
    )
    covariances, transitions = zip(*fitted)
    return {"seconds": seconds, "covariances": covariances, "transitions": transitions}


def recurrent():
    from osl_dynamics.models import dynemo, dyneste, mdynemo

    units, count = int(given["units"]), int(given["n_states"])
    options = {
        f"{n}_{k}": v
        for n in ("inference", "model")
        for k, v in (("n_units", units), ("normalization", "layer"))
    }
    if given["kind"] == "DyNeMo":
        module, own = (
            dynemo,
            {"n_modes": count, "learn_alpha_temperature": True, "initial_alpha_temperature": 1.0},
        )
    elif given["kind"] == "MDyNeMo":
        module, own = mdynemo, {"n_modes": count, "learn_stds": True, "learn_corrs": True}
    else:
        module, own = dyneste, {"n_states": count}
    settings = shared(n_epochs=3, batch_size=int(given["batch_size"]), **options, **own)
    if module is mdynemo:
        del settings["learn_covariances"]
    return {"seconds": train(module.Model(module.Config(**settings)), 3)}


def embed():
    from osl_dynamics.data import Data

    data = Data(given["x"])
    return {"seconds": clocked(lambda: data.tde_pca(15, 80, use_raw=True), 3)[1]}


def spectra():
    from osl_dynamics.analysis import post_hoc, spectral

    x, alpha, band = (
        given["x"],
        given["alpha"],
        {"sampling_frequency": 250, "frequency_range": [1, 45]},
    )
    tapered, first = clocked(
        lambda: spectral.multitaper_spectra(
            x, alpha=alpha, window_length=500, step_size=500, **band
        )
    )
    windows = {"window_length": 1000, "step_size": 20, "n_sub_windows": 8}
    regressed, second = clocked(lambda: spectral.regression_spectra(x, alpha, **windows, **band))
    hard = np.eye(alpha.shape[1], dtype=int)[alpha.argmax(1)]
    results = {
        "seconds": [first, second],
        "fractional_occupancy": post_hoc.fractional_occupancies(hard),
    }
    for name in ("mean_lifetime", "mean_interval", "switching_rate"):
        results[name] = getattr(post_hoc, name + "s")(hard, 250)
    for method, found in (("multitaper", tapered), ("regression", regressed)):
        results |= {
            f"{method} {name}": value
            for name, value in zip(("frequency", "psd", "coherence"), found)
        }
    return results


if __name__ == "__main__":
    np.savez("out.npz", **globals()[sys.argv[1]]())
