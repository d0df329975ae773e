"""Maps on the scalp, through MNE, and in the brain, through nilearn."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from pyrodyn._utils.errors import InputError, listing
from pyrodyn._utils.extras import optional
from pyrodyn._utils.files import user_path
from pyrodyn._utils.validation import require_int
from pyrodyn.plot import style
from pyrodyn.plot.networks import relative_maps


def _colorbar(figure: Any, panels: Any, scale: dict[str, Any], label: str) -> None:
    mappable = ScalarMappable(Normalize(scale["vmin"], scale["vmax"]), scale["cmap"])
    bar = figure.colorbar(mappable, ax=panels, shrink=0.7)
    bar.set_label(label.replace(", ", ",\n"), fontsize=9)


def sensors(positions: dict[str, list[float]]) -> Any:
    """An MNE Info for `scalp_maps` from sensors' 3-D positions; None unless all are distinct."""
    places = np.round(list(positions.values()), 4)
    if not positions or len(np.unique(places, axis=0)) < len(places):
        return None
    mne = optional("mne", "A scalp map")
    montage = mne.channels.make_dig_montage(positions, coord_frame="head")
    return mne.create_info(list(positions), 1.0, "eeg").set_montage(montage, verbose="error")


def scalp_maps(values: xr.DataArray, info: Any = None, relative: bool = True) -> Any:
    """A scalp map per state.

    Parameters
    ----------
    values : DataArray (..., state, channel)
        Such as `analysis.power_maps`. Other dimensions are averaged.
    info : mne.Info, optional
        With sensor positions. Without it the channels must have 10-05 names.
    relative : bool
        Subtract the mean over states, weighted by their time if the values have a ``weight``.

    Returns
    -------
    Figure
        A panel per state, on one colour scale.
    """
    mne = optional("mne", "A scalp map")
    maps, label = relative_maps(values, relative)
    names = [str(name) for name in maps["channel"].values]
    if info is None:
        names = [name.strip(". ").removeprefix("EEG ").lower() for name in names]
        is_renamed = "colin27_1005" in mne.channels.get_builtin_montages()  # from MNE 1.13
        montage = mne.channels.make_standard_montage(
            "colin27_1005" if is_renamed else "standard_1005"
        )
    known = [name.lower() for name in montage.ch_names] if info is None else info["ch_names"]
    if (missing := [name for name in names if name not in known]) or len(names) < 4:
        raise InputError(
            f"No position is known for {listing(missing) or 'enough channels'}. Pass "
            "info=raw.info, with a montage set."
        )
    if info is None:
        info = mne.create_info(names, 1.0, "eeg").set_montage(montage, match_case=False)
    info = mne.pick_info(info, [info["ch_names"].index(name) for name in names])
    figure, panels = style.panels(len(maps), size=(2.3, 2.3))
    scale = style.scale(maps.values)
    limits = (scale["vmin"], scale["vmax"])
    for own, title, axes in zip(np.nan_to_num(maps.values), style.titles(maps), panels):
        mne.viz.plot_topomap(own, info, axes=axes, cmap=scale["cmap"], vlim=limits, show=False)
        axes.set_title(title, fontsize=10)
    _colorbar(figure, panels, scale, label)
    return figure


def _coordinates(source: Any, count: int) -> np.ndarray:
    """MNI coordinates, given or as the centres of a parcellation."""
    if np.ndim(source) != 2:
        plotting, image = optional("nilearn.plotting", "A connectome"), _image(source)
        if len(image.shape) == 4:  # a map of weights for each parcel
            source = plotting.find_probabilistic_atlas_cut_coords(image)
        else:
            source = plotting.find_parcellation_cut_coords(image)
    if np.shape(source) != (count, 3):
        raise InputError(
            f"There are {count} channels but positions of shape {np.shape(source)}. Give "
            "one per channel."
        )
    return np.asarray(source, float)


def _image(source: Any) -> Any:
    images = optional("nilearn.image", "A brain map")
    try:
        image = images.load_img(user_path(source) if isinstance(source, str | Path) else source)
        # Some tools save a label image as a series of one volume.
        is_one_volume = len(image.shape) == 4 and image.shape[3] == 1
        return images.index_img(image, 0) if is_one_volume else image
    except Exception as error:  # nibabel and nilearn have errors of their own
        raise InputError(
            f"Cannot read the parcellation ({error}). Give a NIfTI image or (channel, 3) "
            "coordinates."
        ) from error


def _labels(image: Any, n_channels: int) -> np.ndarray:
    """The image's labels, zero included. Raises unless there is a parcel for each channel."""
    is_labelled = len(image.shape) == 3
    labels = np.union1d(image.get_fdata(), [0]) if is_labelled else np.arange(image.shape[-1] + 1)
    if len(labels) - 1 != n_channels:
        raise InputError(
            f"The parcellation has {len(labels) - 1} parcels for {n_channels} channels. Give the "
            "one from which the data were made."
        )
    return labels


def require_parcellation(source: str | Path, n_channels: int) -> None:
    """Raise unless the parcellation can be read and has a parcel for each channel."""
    _labels(_image(source), n_channels)


def _volumes(image: Any, maps: np.ndarray) -> list[Any]:
    """A NIfTI image of each map, with every parcel filled with its channel's value.

    Channels match a 3-D image's labels in rising order, or a 4-D image's weight maps in order.
    """
    voxels, labels = image.get_fdata(), _labels(image, maps.shape[1])
    if voxels.ndim == 3:
        painted = [np.append(0, own)[np.searchsorted(labels, voxels)] for own in maps]
    else:
        painted = [voxels / np.abs(voxels).max(axis=(0, 1, 2)) @ own for own in maps]
    nibabel = optional("nibabel", "A brain map")
    return [nibabel.Nifti1Image(volume, image.affine) for volume in painted]


def _glass_panels(array: xr.DataArray, scale: dict[str, Any], label: str) -> tuple[Any, list[Any]]:
    """A figure with a panel for each state, whose layout is frozen.

    nilearn places its own axes by the panels' positions, so those must be final beforehand.
    """
    figure, panels = style.panels(len(array), 2, (4.8, 2.1))
    for title, axes in zip(style.titles(array), panels):
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    _colorbar(figure, panels, scale, label)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    return figure, panels


def brain_maps(values: xr.DataArray, parcellation: Any, relative: bool = True) -> Any:
    """A glass brain per state.

    Parameters
    ----------
    values : DataArray (..., state, channel)
        Such as `analysis.power_maps`. Other dimensions are averaged.
    parcellation : path, NIfTI image or array (channel, 3)
        The regions in the channels' order, or their MNI coordinates in mm.
    relative : bool
        Subtract the mean over states, weighted by their time if the values have a ``weight``.

    Returns
    -------
    Figure
        A panel per state, on one colour scale.
    """
    plotting = optional("nilearn.plotting", "A brain map")
    maps, label = relative_maps(values, relative)
    scale, rows = style.scale(maps.values), np.nan_to_num(maps.values)
    figure, panels = _glass_panels(maps, scale, label)
    if np.ndim(parcellation) == 2:
        places = _coordinates(parcellation, rows.shape[1])
        colours = {f"node_{key}": value for key, value in scale.items()}
        for own, axes in zip(rows, panels):
            plotting.plot_markers(
                own, places, min(60, 6000 / len(own)), axes=axes, colorbar=False, **colours
            )
    else:
        look = {"plot_abs": False, "colorbar": False, "threshold": 1e-9 * scale["vmax"]}
        for volume, axes in zip(_volumes(_image(parcellation), rows), panels):
            plotting.plot_glass_brain(volume, axes=axes, **look, **scale)
    return figure


def connectomes(networks: xr.DataArray, parcellation: Any, n_edges: int = 40) -> Any:
    """The strongest non-zero connections of each state's network, in a glass brain.

    Parameters
    ----------
    networks : DataArray (..., state, channel, channel_2)
        Such as `analysis.coherence_networks`.
    parcellation : path, NIfTI image or array (channel, 3)
        The regions in the channels' order, or their MNI coordinates in mm.
    n_edges : int
        How many to draw for each state.

    Returns
    -------
    Figure
        A panel per state, on one colour scale.
    """
    plotting = optional("nilearn.plotting", "A connectome")
    mean = style.group_mean(networks, "channel", "channel_2")
    edges = np.nan_to_num(mean.values) * (1 - np.eye(mean.shape[1]))
    places = _coordinates(parcellation, mean.shape[1])
    edges = (edges + edges.mT) / 2
    for own in edges:
        sizes = np.sort(np.abs(own[np.triu_indices(len(own), 1)]))
        own[np.abs(own) < sizes[-require_int("n_edges", n_edges) :].min(initial=np.inf)] = 0
    scale = style.scale(edges)
    label = style.literal(networks.name or "").replace("_", " ")
    figure, panels = _glass_panels(mean, scale, label)
    look = {f"edge_{key}": value for key, value in scale.items()}
    look["edge_kwargs"] = {"linewidth": 1.5}
    for own, axes in zip(edges, panels):
        plotting.plot_connectome(own, places, "#333333", 3, axes=axes, colorbar=False, **look)
    return figure
