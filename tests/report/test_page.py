import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

import jtraffic as jt
from tests.zoo import ZOO


class Page(HTMLParser):
    """The tags, the text, and the text in each picture."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        for name, value in attrs:
            if name in ("src", "href"):
                picture = base64.b64decode(value.removeprefix("data:image/svg+xml;base64,"), validate=True)
                self.pictures.append([text.text for text in ElementTree.fromstring(picture).findall(".//{*}text")])

    def handle_data(self, data):
        self.text += data


def independent(polynomials, channels):
    latent = jt.PoleBank.from_time_scales([0.1], np.eye(len(channels))[:, :, None])
    return jt.TransformedGaussian(latent, tuple(map(jt.Polynomial, polynomials)), channels)


@pytest.mark.filterwarnings("error")
def test_names_stay_text(tmp_path):
    names = "<script>", "$x$", "遅延\x1b"
    trace = jt.Trace(names, np.random.default_rng(0).normal(size=(300, 3)) + [9, 0, 0], notes=('"><iframe>',))
    found = jt.write_report(independent([[0, 1]] * 3, names), trace, tmp_path / "r.html", title="</title><video>")
    page = Page(tmp_path / "r.html")
    assert not page.tags & {"script", "iframe", "video", "link"}
    assert "the distribution of <script> is off by" in page.text
    assert found.grade == "poor"
    assert page.text.index("The fit is poor:") < page.text.index("Queue")
    assert "There is no queue plot" in page.text
    assert {"Q-Q of <script>", "Tail of $x$", "ACF of 遅延\ufffd"} <= {
        text for texts in page.pictures for text in texts
    }


@pytest.mark.filterwarnings("error")
def test_constant_traffic_has_only_the_queue_to_show(tmp_path):
    trace = jt.Trace(("gap", "size"), np.tile([0.02, 160], (32, 1)))
    found = jt.write_report(independent([[0.02], [160]], trace.channels), trace, tmp_path / "r.html")
    assert found.grade == "good"
    assert len(Page(tmp_path / "r.html").pictures) == 4


def test_a_failure_leaves_the_old_page(tmp_path):
    (path := tmp_path / "r.html").write_text("old")
    with pytest.raises(jt.InputError, match="the model has gap"):
        jt.write_report(ZOO["bank"](), jt.Trace(("size",), np.ones((50, 1))), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
