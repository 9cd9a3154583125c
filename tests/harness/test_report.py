from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import soundfile

from sweeprig.analysis import Mls

MARKUP = "<script>alert(1)</script> [/bold] $x^{$ &amp; {{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_users_text_stays_text_in_a_page_that_needs_nothing_else(sweeprig):
    Path("s.toml").write_text(f"""format = 1
rate = 8000
title = 'title {MARKUP}'
description = 'description {MARKUP}'
rig = [{{ name = 'rig {MARKUP}', description = 'about {MARKUP}' }}]
method = [{{ kind = "mls", order = 10, name = 'method "{MARKUP}' }}]
""")
    answer = sweeprig("run s.toml --out o")
    assert f"title {MARKUP}" in answer.out
    page = Page("o/report.html")
    assert "script" not in page.tags
    for text in ("title ", "description ", "rig ", "about ", 'method "'):
        assert text + MARKUP in page.text
    assert {link.partition(":")[0] for link in page.links} == {"data"}
    assert Mls.explanation in page.text


def test_a_report_can_be_made_later_from_a_moved_folder(sweeprig):
    sweeprig("measure mls --rate 8000 --order 10 --device sim:wire --out o --no-report")
    assert not Path("o/report.html").exists()
    Path("o").rename("moved")
    assert sweeprig("report moved").status == 0
    page = Page("moved/report.html")
    assert "No findings" in page.text
    assert page.tags.count("img") == 2


def test_a_report_of_silence_says_so(sweeprig):
    sweeprig("generate ess --rate 8000 -o s.wav")
    soundfile.write("a&amp;b.wav", np.zeros(24000), 8000)
    assert sweeprig("analyze a&amp;b.wav --stimulus s.wav --out o").status == 0
    text = Page("o/report.html").text
    assert "no_signal" in text
    assert "a&amp;b.wav" in text
    assert not Path("o/response.frd").exists()
