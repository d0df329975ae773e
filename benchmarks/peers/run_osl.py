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
                after_epoch(len(seconds))

    seconds = []
    model.fit(Data(list(given["x"])), epochs=n_epochs, callbacks=[Clock()], verbose=0)
    return np.array(seconds)


def shared(**more):
    sizes = {"n_channels": given["x"].shape[-1], "sequence_length": 200, "batch_size": 16}
    return sizes | {"learn_means": False, "learn_covariances": True, "learning_rate": 0.01} | more


def hmm():
    from osl_dynamics.models.hmm import Config, Model

    return {"seconds": train(Model(Config(**shared(n_states=8, n_epochs=20))), 3)}


def whole_fit():
    """As in its tutorial on training an HMM: three one-epoch starts, and then 20 epochs."""
    from osl_dynamics.data import Data
    from osl_dynamics.models.hmm import Config, Model

    data = Data(np.split(given["x"], np.cumsum(given["lengths"])[:-1]))
    settings = shared(
        n_states=int(given["n_states"]),
        n_epochs=20,
        learn_means=bool(given["learn_mean"]),
        sequence_length=min(200, int(given["lengths"].min())),
    )
    start = time.perf_counter()
    model = Model(Config(**settings))
    model.random_state_time_course_initialization(data, n_epochs=1, n_init=3, verbose=0)
    model.fit(data, verbose=0)
    return {
        "seconds": time.perf_counter() - start,
        "mean": model.get_means(),
        "covariance": model.get_covariances(),
        "transition": model.get_trans_prob(),
    }


def generated_paths(model, is_dynemo, n_states):
    """(sequence, time) states from the prior: the method of `sample_alpha`, for 16 at once."""
    import tensorflow as tf

    layer = model.model.get_layer

    @tf.function
    def advance(window):
        hidden = layer("mod_rnn")(window)[:, -1:]
        if is_dynemo:
            shown = layer("mod_mu")(hidden)
            drawn = shown + layer("mod_sigma")(hidden) * tf.random.normal(tf.shape(shown))
        else:
            gumbel = -tf.math.log(-tf.math.log(tf.random.uniform((16, 1, n_states), 1e-9)))
            shown = layer("mod_theta")(hidden) + gumbel
            drawn = tf.nn.softmax(shown / tf.cast(layer("states").temperature, tf.float32))
        return tf.concat([window[:, 1:], drawn], 1), tf.argmax(shown[:, 0], 1)

    window, states = tf.zeros((16, 200, n_states)), []
    for _ in range(1000):
        window, now = advance(window)
        states.append(now.numpy())
    return np.array(states[200:]).T


def recovery():
    """The settings of its long-range examples, until the figures are met. Checks are not timed."""
    from osl_dynamics.data import Data
    from osl_dynamics.inference import metrics, modes
    from osl_dynamics.models import dynemo, dyneste
    from scipy import stats

    is_dynemo, truth = given["kind"] == "DyNeMo", np.eye(3)[given["path"]]
    settings = shared(
        inference_normalization="layer",
        model_normalization="layer",
        do_kl_annealing=True,
        kl_annealing_curve="tanh",
        kl_annealing_sharpness=10,
    )
    if is_dynemo:
        settings |= {"n_modes": 3, "inference_n_units": 64, "model_n_units": 64, "n_epochs": 200}
        settings |= {"learn_alpha_temperature": True, "initial_alpha_temperature": 1.0}
        settings |= {"n_kl_annealing_epochs": 100}
    else:
        settings |= {"n_states": 3, "inference_n_units": 128, "model_n_units": 128, "n_epochs": 120}
        settings |= {"learning_rate": 5e-3, "lr_decay": 0.01, "n_kl_annealing_epochs": 50}
        settings |= {"do_gs_annealing": True, "gs_annealing_curve": "exp"}
        settings |= {"initial_gs_temperature": 1.0, "final_gs_temperature": 0.06}
        settings |= {"gs_annealing_slope": 0.04, "n_gs_annealing_epochs": 120}
    module = dynemo if is_dynemo else dyneste
    model, data, checks = module.Model(module.Config(**settings)), Data(list(given["x"])), []

    def check(epoch):
        if epoch % 20:
            return
        found = modes.argmax_time_courses(model.get_alpha(data))
        dice = metrics.dice_coefficient(*modes.match_modes(truth, found))
        paths = generated_paths(model, is_dynemo, 3)
        lifetimes = np.concatenate([np.diff(np.flatnonzero(np.diff(path))) for path in paths])
        ks = (
            stats.kstest(lifetimes, stats.gamma(5, scale=10).cdf).statistic if lifetimes.size else 1
        )
        checks.append((dice, ks))
        model.model.stop_training = bool(dice >= given["dice"] and ks <= given["ks"])

    seconds = train(model, settings["n_epochs"], check)
    return {"seconds": seconds, "dice": checks[-1][0], "ks": checks[-1][1]}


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


def hive():
    """The paper's network and schedule, after osl-dynamics' default of three one-epoch starts."""
    from osl_dynamics.data import Data
    from osl_dynamics.models.hive import Config, Model

    data = Data(list(given["x"]))
    data.add_session_labels("session_id", np.arange(len(given["x"])), "categorical")
    settings = shared(n_states=int(given["n_states"]), n_sessions=len(given["x"]), n_epochs=40)
    settings |= {"embeddings_dim": int(given["n_embedding"]), "spatial_embeddings_dim": 2}
    settings |= {"dev_n_layers": 5, "dev_n_units": 32, "dev_activation": "tanh"}
    settings |= {
        "dev_normalization": "layer",
        "dev_regularizer": "l1",
        "dev_regularizer_factor": 10,
    }
    settings |= {"learning_rate": 0.005, "do_kl_annealing": True, "kl_annealing_curve": "tanh"}
    settings |= {"kl_annealing_sharpness": 10, "n_kl_annealing_epochs": 20}
    start = time.perf_counter()
    model = Model(Config(**settings, session_labels=data.get_session_labels()))
    model.set_regularizers(data)
    model.set_dev_parameters_initializer(data)
    model.random_state_time_course_initialization(data, n_epochs=1, n_init=3, verbose=0)
    model.fit(data, verbose=0)
    return {
        "seconds": time.perf_counter() - start,
        "covariance": model.get_session_means_covariances()[1],
        "embedding": model.get_summed_embeddings(),
        "path": np.array(model.get_alpha(data)).argmax(2),
    }


def canonical():
    """The steps that the canonical HMM's authors give for parcels, and then its probabilities."""
    from osl_dynamics.data import Data
    from osl_dynamics.models.hmm import Config, Model

    data = Data(list(given["x"]))
    data.align_channel_signs(template_cov=given["template_cov"], n_embeddings=15)
    data.tde_pca(15, pca_components=given["pca_components"])
    data.standardize()
    prepared = np.array(data.time_series())
    settings = shared(n_states=len(given["covs"]), n_epochs=1, initial_covariances=given["covs"])
    settings |= {"n_channels": prepared.shape[2], "sequence_length": prepared.shape[1]}
    settings |= {"initial_means": given["means"], "initial_trans_prob": given["trans_prob"]}
    model = Model(Config(**settings, initial_state_probs=given["initial_state_probs"]))
    return {"prepared": prepared, "probabilities": np.array(model.get_alpha(data))}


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
