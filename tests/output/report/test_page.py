from html.parser import HTMLParser

import numpy as np
from support import ARCHIVES, MODEL_V1, MODEL_V2, TEMPLATE, edited, with_header


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(path.read_text().partition("<body>")[2])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.texts += [text] if text.strip() else []


def test_the_page_opens_with_a_verdict_and_escapes_names(command, tmp_path):
    name = "<script>x&y"
    paths = [with_header(a, tmp_path / f"{name}{a.name}", SRC_NAME=name) for a in ARCHIVES]
    command(
        "train", "-s", with_header(TEMPLATE, tmp_path / name), "-o", tmp_path / "m.fits", *paths
    )
    assert command("report", tmp_path / "m.fits", *paths, f"{name}.gone").status == 1
    page = Page(tmp_path / "m.html")
    assert page.texts[0].startswith("Use the correction")
    assert "script" not in page.tags
    assert str(paths[0]) in page.texts
    assert any(text.startswith(f"{name}.gone: no such file") for text in page.texts)
    assert "0 of 96 sub-integrations outside the model" in page.texts
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 6


def test_archives_outside_the_model_change_the_verdict(command, tmp_path):
    def echo(hdus):
        samples = hdus["SUBINT"].data["DATA"]
        samples[:] = 0.8 * samples + 0.2 * np.roll(samples, 20, -1)

    command("report", MODEL_V1, edited(ARCHIVES[0], tmp_path / "a.ar", echo), "-o", tmp_path / "p")
    page = Page(tmp_path / "p")
    assert page.texts[0].startswith("Do not use this model on these archives: 100%")
    assert len(page.sources) == 12


def test_the_page_shows_whole_observations_at_the_length_asked(command, tmp_path):
    command("report", MODEL_V2, "--time", 3600, "-o", tmp_path / "p")
    texts = Page(tmp_path / "p").texts
    assert "60 min TOAs" in texts[0]
    assert "Shapes that change between observations" in texts
    assert "Their amplitudes against date" in texts
    assert "Held-out observations against the timing model" in texts
