"""Decide which channels are brain signals, and set the others aside."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from pyrodyn._utils.errors import InputError, listing, listing_by_reason
from pyrodyn._utils.validation import one_of
from pyrodyn.data.notes import Note, tell
from pyrodyn.data.readers.channel_names import may_be_parcels, types_by_name
from pyrodyn.data.readers.options import Options
from pyrodyn.data.recording import Recording

UNTYPED = "data"  # the type of an array's or a table's columns
MARKED_BAD = "marked bad"
EXCLUDED = "excluded"
AUXILIARY = ("eog", "ecg", "motion")  # the types against which states are tested
_BRAIN = ("mag", "grad", "eeg", "csd", "seeg", "ecog", "dbs", "hbo", "hbr", UNTYPED)


@dataclass(frozen=True)
class ChannelChoice:
    """Which of a source's channels are loaded, and which are left out of the data.

    `loaded` holds the chosen channels and all others to which the file gives the same types, since
    a saved fit may have used those. It also holds the auxiliary signals. `left_out` gives the reason
    for each channel that is not chosen.
    """

    types: dict[str, str]
    loaded: list[str]
    left_out: dict[str, str]


def choose(
    own_types: dict[str, str], bads: Collection[str], where: str, options: Options
) -> ChannelChoice:
    """Choose by the file's own types, corrected by channels.tsv and by the channels' names."""
    types, reasons = _corrected(own_types, options)
    if options.picks is None:
        chosen = _brain(own_types, types, where)
    else:
        chosen = _picked(own_types, types, where, options.picks)
    alike = {own_types[name] for name in chosen}
    left_out = {name: reasons.get(name, kind) for name, kind in types.items() if name not in chosen}
    left_out |= {name: "bad in channels.tsv" for name in options.stated_bad if name in chosen}
    faulty = {name: MARKED_BAD for name in bads if own_types.get(name) in alike}
    left_out |= faulty
    if len(left_out) == len(types) and not options.channels:
        kinds = listing(sorted({types[name] for name in chosen}))
        raise InputError(f"{where} has no good channel of type {kinds}. Change picks=.")
    loaded = [
        name
        for name, kind in own_types.items()
        if name in (options.channels or ())
        or (kind in alike and (name not in faulty or name in options.exclude))
        or (types[name] in AUXILIARY and name not in bads)
    ]
    return ChannelChoice(types, loaded, left_out)


def _corrected(own: dict[str, str], options: Options) -> tuple[dict[str, str], dict[str, str]]:
    """Each channel's type, and the reason for each type that differs from the file's."""
    types, reasons = dict(own), {}
    for name, kind in options.stated_types.items():
        if own.get(name, kind) != kind:
            types[name], reasons[name] = kind, f"{kind} in channels.tsv"
    # Names such as M1 are doubted only if the file calls every signal EEG. A file that
    # distinguishes types means such a channel to be EEG.
    in_eeg = set(own.values()) - {"stim"} == {"eeg"}
    named = {
        name: kind
        for name, kind in zip(own, types_by_name(tuple(own), in_eeg))
        if kind and types[name] in ("eeg", UNTYPED)
    }
    if not any(kind in _BRAIN for name, kind in types.items() if name not in named):
        named = {name: kind for name, kind in named.items() if kind == "stim"}  # as in an EMG study
    if len(named) == len(types):
        return types, reasons
    return types | named, reasons | {name: f"{kind} by its name" for name, kind in named.items()}


def _brain(own: dict[str, str], types: dict[str, str], where: str) -> set[str]:
    """The channels to use by default: the brain signals, or else all but the triggers.

    It is an error if they are of several types, or if the misc channels may be parcels.
    """
    chosen = {name for name, kind in types.items() if kind in _BRAIN}
    families = {own[name] for name in chosen if own[name] in _BRAIN}
    misc = [name for name, kind in types.items() if kind == own[name] == "misc"]
    parcels = bool(chosen) and may_be_parcels(misc, len(chosen))
    if not chosen:
        chosen = {name for name, kind in types.items() if kind != "stim"}
        families = {types[name] for name in chosen}
    if len(families) > 1 or parcels or not chosen:
        choices = listing([f"{kind} ({n})" for kind, n in Counter(types.values()).items()], 12)
        hint = " Parcels are picks='misc'." if parcels else ""
        raise InputError(f"{where} has channel types {choices}. Choose with picks=.{hint}")
    return chosen


def _picked(
    own: dict[str, str], types: dict[str, str], where: str, picks: str | Sequence[str]
) -> set[str]:
    groups = {"all": set(types.values()), "meg": {"mag", "grad"}}
    present = list(dict.fromkeys([*types.values(), *own.values(), *groups]))
    wanted: set[str] = set()
    for kind in [picks] if isinstance(picks, str) else picks:
        wanted |= groups.get(one_of(f"channel type in {where}:", kind, present), {kind})
    chosen = {name for name, kind in types.items() if kind in wanted}
    # An EDF file calls depth electrodes EEG, whatever channels.tsv says of them.
    return chosen or {name for name in own if own[name] in wanted and types[name] in _BRAIN}


def untyped(recording: Recording, options: Options) -> Recording:
    """Mark the columns of an array or table whose names say that they are not brain signals."""
    if not recording._named:
        return recording
    own = {name: recording._types.get(name, UNTYPED) for name in recording.channels}
    picks = "all" if options.picks in ("all", ["all"]) else None
    choice = choose(own, (), recording.name, replace(options, picks=picks))
    return recording._with(None, _types=choice.types, left_out=choice.left_out)


def renamed(recording: Recording, names: list[str]) -> Recording:
    """The recording with the user's names, given for all its columns or only the chosen ones."""
    old = recording.channels
    chosen = [name for name in old if name not in recording.left_out]
    if len(names) == len(chosen) < len(old):
        given = dict(zip(chosen, names))
        names = [given.get(name, name) for name in old]
    new = dict(zip(old, names))
    recording = recording._with(
        None,
        channels=names,
        _named=True,
        _types={new.get(name, name): kind for name, kind in recording._types.items()},
        left_out={new.get(name, name): why for name, why in recording.left_out.items()},
    )
    recording._check(recording.values)
    return recording


def kept(recording: Recording, options: Options) -> Recording:
    """The recording with only the user's ``channels``, or by default with the chosen ones.

    In the default case, a note lists the channels that are left out.
    """
    left_out, aside = dict(recording.left_out), []
    wanted = options.channels
    if wanted is None:
        wanted = [name for name in recording.channels if name not in left_out]
        aside = [n for n in recording.channels if n in left_out and n not in options.exclude]
        bad = [n for n, why in left_out.items() if why == MARKED_BAD and n not in options.exclude]
        # Nobody expects a channel that the file itself calls EOG or ECG to be among the data.
        unexpected = [name for name in (*aside, *bad) if left_out[name] not in AUXILIARY]
        _say_left_out(recording.name, {name: left_out[name] for name in unexpected})
    names = [name for name in wanted if name not in options.exclude]
    if names == recording.channels and not left_out:
        return recording
    if not names:
        raise InputError(f"No channel of {recording.name} is left. Check channels and exclude.")
    left_out = dict.fromkeys(recording.channels, EXCLUDED) | left_out
    others = {name: recording._types.get(name) for name in recording.channels if name not in names}
    kinds = {name: kind for name, kind in others.items() if kind in AUXILIARY}
    signals = {name: recording.values[:, recording.channels.index(name)] for name in kinds}
    recording = recording.with_auxiliary(signals, kinds)
    return recording.with_channels(names)._with(
        None,
        left_out={name: why for name, why in left_out.items() if name not in names},
        _aside=recording.with_channels(aside) if aside else recording._aside,
    )


def described(left_out: dict[str, str], most: int = 8) -> str:
    """The channels, grouped by the reason for leaving them out."""
    return listing_by_reason(left_out.items(), most)


def _say_left_out(where: str, left_out: dict[str, str]) -> None:
    if not left_out:
        return
    remedy = "To keep a channel, name it with the others in channels="
    if not all("bad" in reason for reason in left_out.values()):
        remedy += "; picks='all' keeps every type"
    text = f"{where}: left out the channels {described(left_out)}. {remedy}."
    tell(Note(where, "left out", text, listing(left_out)))
