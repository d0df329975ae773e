"""The HTML report."""

import html.parser

import numpy as np
import pandas as pd

import pyrodyn
from pyrodyn import analysis, pipelines, plot
from pyrodyn.cli import main
from tests.support.networks import NETWORKS


def test_a_report_places_sensors_where_the_file_says(tmp_path, monkeypatch):
    import mne

    places = dict(
        zip("abcd", [[0.06, 0, 0.07], [-0.06, 0, 0.07], [0, 0.07, 0.06], [0, -0.07, 0.06]])
    )
    info = mne.create_info(list(places), 100, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    data = pyrodyn.read(mne.io.RawArray(NETWORKS.data[0].values.T, info))
    drawn, real = [], plot.scalp_maps
    monkeypatch.setattr(
        plot, "scalp_maps", lambda *a: drawn.append((a[1], real(*a))) or drawn[-1][1]
    )
    pyrodyn.report.write(
        tmp_path / "r.html", pyrodyn.fit(pyrodyn.HMM(2), data, progress=False), data
    )
    np.testing.assert_allclose([ch["loc"][:3] for ch in drawn[0][0]["chs"]], list(places.values()))


def test_users_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "$\\frac{$", "=1+1", "@x"]
    recordings = [
        pyrodyn.Recording(r.values.copy(), channels=names, name=n, sampling_frequency=100)
        for r, n in zip(NETWORKS.data, names[::2])
    ]
    recordings[0].values[7, 0] = 1e4  # a spike, so that the names appear in a warning too
    fit = pyrodyn.fit(
        pyrodyn.HMM(2), pyrodyn.read(recordings, labels={"=group": ["-2+3", "+a"]}), progress=False
    )
    pipelines.Results(None, fit, {"summary": analysis.summarize(fit.state_paths())}).save(tmp_path)
    table = pd.read_csv(tmp_path / "summary.csv")
    assert (
        table["'=group"].unique().tolist() == ["'-2+3", "'+a"]
        and table["recording"].iloc[-1] == "'=1+1"
    )
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    tags, parser, page = [], html.parser.HTMLParser(), (tmp_path / "fit.html").read_text()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert all(attributes["src"].startswith("data:") for tag, attributes in tags if tag == "img")
    assert page.index("&lt;script&gt;alert(1)&lt;/script&gt; has a spike") < page.index("<img")
