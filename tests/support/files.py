"""Small files in other tools' formats."""

import mne
import numpy as np


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def raw_of(names, types="eeg", n=1000, rate=100.0, seed=0):
    info = mne.create_info(list(names), rate, types)
    return mne.io.RawArray(noise(len(names), n, seed=seed) * 1e-5, info, verbose="error")


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def series(path, values, names="abc"):
    rows = ["\t".join(names), *("\t".join(map(str, row)) for row in values)]
    return write(path, "\n".join(rows))


def cell(*items):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def brainvision(stem, x, names, marks=()):
    """At 100 Hz."""
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n"
    write(
        stem.with_suffix(".vmrk"),
        f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}[Marker Infos]\n"
        + "".join(f"Mk{i + 1}={mark}\n" for i, mark in enumerate(marks)),
    )
    x.astype("<f4").tofile(stem.with_suffix(".eeg"))
    return write(
        stem.with_suffix(".vhdr"),
        f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={stem.name}.vmrk\n"
        f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={len(names)}\n"
        "SamplingInterval=10000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n[Channel Infos]\n"
        + "".join(f"Ch{i + 1}={name},,1,uV\n" for i, name in enumerate(names)),
    )


def edf(path, x, names, limit=200, starts=None, annotations=()):
    """Microvolts in records of 1 s at 100 Hz. `starts` times the records of an EDF+D file."""
    n_records, size = len(x) // 100, len(names) + 1
    kind = "EDF+C" if starts is None else "EDF+D"
    fixed = ["0", "X X X X", "Startdate X X X X", "01.01.20", "00.00.00", 256 * (size + 1), kind]
    fields = list(zip([*fixed, n_records, 1, size], [8, 80, 80, 8, 8, 8, 44, 8, 8, 4]))
    fields += [(name, 16) for name in [*names, "EDF Annotations"]]
    for value, width in [("", 80), ("uV", 8), (-limit, 8), (limit, 8), (-32767, 8), (32767, 8)]:
        fields += [(value, width)] * size
    fields += [("", 80)] * size + [(100, 8)] * size + [("", 32)] * size
    body = b"".join(str(value).ljust(width).encode() for value, width in fields)
    for i, start in enumerate(range(n_records) if starts is None else starts):
        own = [(t, length, text) for t, length, text in annotations if start <= t < start + 1]
        notes = f"+{start}\x14\x14\0" + "".join(f"+{t}\x15{d}\x14{s}\x14\0" for t, d, s in own)
        digital = np.round(x[100 * i : 100 * (i + 1)].T * 32767 / limit).astype("<i2")
        body += digital.tobytes() + notes.encode().ljust(200, b"\0")
    path.write_bytes(body)
    return path
