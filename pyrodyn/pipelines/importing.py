"""`from_osl`: an HMM that osl-dynamics trained, with its preparation, as a fit."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr

from pyrodyn import prepare
from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.files import user_path
from pyrodyn._utils.isolation import isolated
from pyrodyn._utils.parts import changed
from pyrodyn._utils.validation import known_options, one_of, positive, require_int
from pyrodyn.core import ModelTrace, Summary
from pyrodyn.data.moments import rank
from pyrodyn.distributions import inverse
from pyrodyn.fitting.assembly import describing
from pyrodyn.inference.posteriors.draws import Draws
from pyrodyn.models import HMM
from pyrodyn.observations import Gaussian
from pyrodyn.prepare.preparation import Preparation
from pyrodyn.prepare.signal import Step, having_learnt
from pyrodyn.prepare.sources import osl_order
from pyrodyn.results.decoded import Decoded
from pyrodyn.results.fit import Fit
from pyrodyn.results.fitted_model import FittedModel
from pyrodyn.results.labels import Labeller
from pyrodyn.results.record import Record
from pyrodyn.tracing.dims import find_axes
from pyrodyn.tracing.site_roles import SiteRoles

Arrays = dict[str, np.ndarray]
REFERENCE = "reference_free_energy"  # among the facts: that of each recording it was trained on
_OF_MODEL = ("covs", "trans_prob", "means", "initial_state_probs", "fe")
_OF_STEPS = ("pca_components", "pca_components_1", "pca_components_2", "template_cov")
_CANONICAL_LAGS, _CANONICAL_RATE = 15, 250.0
_CANONICAL = "Gohil et al. (2026), Imaging Neuroscience 4, IMAG.a.1190"


def _arrays(source: str | Path | Mapping[str, object]) -> tuple[Arrays, str]:
    """The arrays by osl-dynamics' names, and what to call them in an error."""
    if isinstance(source, Mapping):
        where, given = (
            "The arrays",
            {one_of("array", n, _OF_MODEL + _OF_STEPS): source[n] for n in source},
        )
    else:
        folder = user_path(source).absolute()
        where, given = str(folder), {}
        for name in _OF_MODEL + _OF_STEPS:
            places = [folder, folder.parent] if name in _OF_STEPS else [folder]
            if files := [path for place in places if (path := place / f"{name}.npy").is_file()]:
                given[name] = files[0]
    arrays = {}
    for name, item in given.items():
        try:
            arrays[name] = np.array(np.load(item) if isinstance(item, Path) else item, float)
        except (OSError, ValueError, TypeError, EOFError) as error:
            raise InputError(
                f"{where}: {name} is no array of numbers ({error}). Save it again."
            ) from error
        if not np.isfinite(arrays[name]).all():
            raise InputError(
                f"{where}: {name} has values that are not finite. Train the model again."
            )
    if lacking := [f"{name}.npy" for name in _OF_MODEL[:2] if name not in arrays]:
        raise InputError(
            f"{where}: there is no {listing(lacking)}. Give a folder such as Giles38/08_states, or "
            "save model.get_covariances() and model.get_trans_prob() under those names."
        )
    return arrays, where


def _states(arrays: Arrays, where: str) -> Arrays:
    """The parameters, checked, and with probabilities renormalised in double precision."""
    covariances = arrays["covs"]
    if covariances.ndim != 3:
        raise InputError(
            f"{where}: covs has shape {covariances.shape}. Give (state, channel, channel)."
        )
    n_states, size, _ = covariances.shape
    shapes = {
        "covs": (n_states, size, size),
        "means": (n_states, size),
        "trans_prob": (n_states, n_states),
        "initial_state_probs": (n_states,),
    }
    arrays = {
        "means": np.zeros((n_states, size)),
        "initial_state_probs": np.ones(n_states) / n_states,
    } | arrays
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise InputError(
                f"{where}: {name} has shape {arrays[name].shape}, where covs calls for {shape}. "
                "Give the arrays of one model."
            )
    found = {"mean": arrays["means"], "covariance": (covariances + covariances.swapaxes(1, 2)) / 2}
    if np.linalg.eigvalsh(found["covariance"]).min() <= 0:
        raise InputError(
            f"{where}: covs are not positive definite. Give the model's own covariances."
        )
    for site, name in (("initial", "initial_state_probs"), ("transition", "trans_prob")):
        totals = arrays[name].sum(axis=-1, keepdims=True)
        if arrays[name].min() < 0 or not np.allclose(totals, 1, atol=1e-3):
            raise InputError(f"{where}: each row of {name} must sum to one. Is it transposed?")
        found[site] = np.maximum(arrays[name] / totals, np.finfo(np.float32).tiny)
    return found


def _projection(matrix: np.ndarray, template: np.ndarray | None) -> Step:
    """PCA by these (input, component) weights. Columns that are not of unit length have whitened."""
    lengths = np.linalg.norm(matrix, axis=0)
    whitens, components = not np.allclose(lengths, 1, atol=1e-3), matrix / lengths
    variance = lengths**-2.0
    if template is not None and not whitens:  # it gives the sizes for mapping back to the channels
        variance = np.sum(components * (template @ components), axis=0)
    learnt = {"mean": np.zeros(len(matrix)), "components": components, "variance": variance}
    learnt["explained"] = variance / len(matrix)
    return having_learnt(prepare.PCA(matrix.shape[1], whitens), learnt)


def _steps(
    arrays: Arrays, where: str, n_lags: int, align_signs: bool, standardize: bool
) -> tuple[list[Step], int]:
    """The steps of osl-dynamics' `tde_pca` and those around it, and the channels that they take."""
    matrix = arrays.get("pca_components", arrays.get("pca_components_2"))
    first, template, size = (
        arrays.get("pca_components_1"),
        arrays.get("template_cov"),
        len(arrays["covs"][0]),
    )
    width = size if matrix is None else len(matrix)
    is_sound = matrix is None or (matrix.shape == (width, size) and rank(matrix.T @ matrix) == size)
    if (
        not is_sound
        or width % n_lags
        or (first is not None and first.shape[1:] != (width // n_lags,))
    ):
        way = "with no PCA, nothing leads" if matrix is None else "the PCA does not lead"
        raise InputError(
            f"{where}: {way} from {n_lags} lags of each channel to the {size} "
            "dimensions of covs. Check n_lags=, and give this model's own PCA."
        )
    if matrix is None and n_lags > 1:  # the states then have osl-dynamics' order of the lags
        matrix = np.eye(size)
    n_channels = width // n_lags
    ours = np.argsort(osl_order(n_channels, n_lags))
    has_template = template is not None and template.shape == (width, width)
    if align_signs and not has_template:
        raise InputError(
            f"{where}: align_signs needs a template_cov of {width} x {width}. Leave it out."
        )
    steps: list[Step] = []
    if template is not None and align_signs:
        steps.append(having_learnt(prepare.AlignSigns(n_lags), {"embedded_template": template}))
    if first is not None:
        steps += [prepare.Standardize(), _projection(first, None)]
    if matrix is not None:
        sizes = template[np.ix_(ours, ours)] if template is not None and has_template else None
        steps += [prepare.Standardize(), *[prepare.TimeDelayEmbed(n_lags)] * (n_lags > 1)]
        steps.append(_projection(matrix[ours], sizes))
    return steps + [prepare.Standardize()] * standardize, n_channels if first is None else len(
        first
    )


@known_options
def from_osl(
    source: str | Path | Mapping[str, object],
    *,
    align_signs: bool | None = None,
    n_lags: int | None = None,
    sampling_frequency: float | None = None,
    channels: Sequence[str] | None = None,
    standardize: bool = True,
) -> Fit:
    """Load a canonical HMM (Gohil et al. 2026), or the arrays of any HMM from osl-dynamics.

    The fit decodes, scores and saves like any other, and ``init=`` fine-tunes it. Its parameters
    are points, so it has no posterior, and it has no training data.

    Parameters
    ----------
    source : path or dict
        A folder such as ``"Giles38/08_states"``, with covs.npy and trans_prob.npy, and perhaps
        means.npy and initial_state_probs.npy. Any pca_components.npy and template_cov.npy are there
        or one folder up. A dictionary has those arrays by those names.
    align_signs : bool, optional
        Flip each recording's channels to match the template. By default, wherever there is one.
    n_lags : int, optional
        osl-dynamics' ``n_embeddings``. It is 15 for a canonical model. Other models with a PCA
        need it, and 1 means no embedding.
    sampling_frequency : float, optional
        Of the training data, in Hz. It is 250 for a canonical model.
    channels : list of str, optional
        Their names. Without them, new data must have the channels in the model's order.
    standardize : bool
        Whether the last step of the preparation standardised each recording, as is usual.

    Returns
    -------
    Fit
        Its methods take unprepared data.

    Examples
    --------
    >>> arrays = {"covs": [np.eye(3), 9 * np.eye(3)], "trans_prob": [[0.9, 0.1], [0.1, 0.9]]}
    >>> pyrodyn.from_osl(arrays).time_courses(pyrodyn.simulate.markov(100, 2, 3).data)[0].shape
    (100, 2)
    """
    arrays, where = _arrays(source)
    states = _states(arrays, where)
    is_canonical = "fe" in arrays or "pca_components_2" in arrays
    if (
        n_lags is None
        and "pca_components" in arrays
        and not (is_canonical or "template_cov" in arrays)
    ):
        raise InputError(
            f"{where}: the PCA does not show its lags. Give n_lags=, which is 1 for none."
        )
    if n_lags is None:
        n_lags = _CANONICAL_LAGS if arrays.keys() & _OF_STEPS else 1
    flips = "template_cov" in arrays if align_signs is None else bool(align_signs)
    steps, size = _steps(arrays, where, require_int("n_lags", n_lags), flips, bool(standardize))
    names = [str(name) for name in (range(size) if channels is None else channels)]
    if len(set(names)) != size or len(names) != size:
        raise InputError(f"{where}: the model has {size} channels. Give that many different names.")
    rate = _CANONICAL_RATE if is_canonical else None
    if sampling_frequency is not None:
        rate = positive("sampling_frequency", sampling_frequency)
    extras: dict[str, object] = {"citation": _CANONICAL} if is_canonical else {}
    if "fe" in arrays:
        extras[REFERENCE] = arrays["fe"].ravel().tolist()
    return _as_fit(states, Preparation(tuple(steps), names, rate), extras)


def _as_fit(states: Arrays, preparation: Preparation, extras: dict[str, object]) -> Fit:
    """A fit with these parameters, whose priors are scaled as if for data drawn from it."""
    values = {name: torch.tensor(array) for name, array in states.items()}
    means, covariances = values["mean"], values.pop("covariance")
    values["precision"], learn_mean = inverse(covariances), bool(means.any())
    if not learn_mean:
        del values["mean"]
    # Staying half the time keeps the stationary shares, and gives a periodic chain a limit too.
    steps = torch.linalg.matrix_power((values["transition"] + torch.eye(len(means))) / 2, 2**16)
    occupancy = steps.mean(0) / steps.mean(0).sum()
    centred = means - occupancy @ means
    pooled = torch.einsum(
        "k,kab->ab", occupancy, covariances + centred[:, :, None] * centred[:, None]
    )
    unknown = torch.full_like(means[0], torch.nan)
    summary = Summary(0, 0, occupancy @ means, pooled, pooled[:0, :0], maximum=unknown)

    with isolated():
        model = HMM(len(means), Gaussian(learn_mean)).bind(summary)
        example = model.layout.placeholder(summary, 0)
        dims = find_axes(model, ModelTrace(model, example, values))
    model = changed(model, site_roles=SiteRoles(global_sites=tuple(values), dims=dims))
    has_pca = any(isinstance(step, prepare.PCA) for step in preparation.steps)
    prepared = [f"PC{i + 1}" for i in range(len(pooled))] if has_pca else preparation.channels
    labeller = Labeller(model, example, prepared, [], preparation.sampling_frequency)
    moments = {
        "mean": (("state", "channel"), means.numpy()),
        "covariance": (("state", "channel", "channel_2"), covariances.numpy()),
    }
    parameters = labeller.sites([values], {})
    groups: dict[str, xr.Dataset] = {
        "parameters": parameters,
        "moments": labeller.dataset(moments),
        "history": pd.DataFrame(index=pd.RangeIndex(1, 1, name="epoch")).to_xarray(),
        "point_estimate": parameters,
    }
    facts = describing(model, preparation, prepared) | {
        "positions": {},
        "fingerprint": 0,
        "elbo": np.nan,
        "elbo_method": "none, as the parameters were trained by osl-dynamics",
        "elbo_is_bound": False,
        "sample_stats": None,
        "diagnostics": {
            "converged": True,
            "n_epochs": 0,
            "n_samples": 0,
            "guide": "point",
            "updates": dict.fromkeys(values, "imported"),
            "restart_elbos": [],
            "seed": 0,
            "seconds": 0.0,
            "warnings": [],
            "occupancy": occupancy.tolist(),
            "dead_states": [],
        },
    }
    posterior = Draws({name: value[None, None] for name, value in values.items()})
    fitted = FittedModel(model, posterior, preparation, example, [], occupancy.tolist())
    return Fit(Record(facts | extras, groups, Decoded([], [])), fitted)
