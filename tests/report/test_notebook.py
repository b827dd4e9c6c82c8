from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import ctvp
from ctvp.io.result_file import read_result

MARKUP = "<script>alert(1)</script> & {{ 1 + 1 }}"


class FragmentParser(HTMLParser):
    def __init__(self, fragment):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(fragment)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_result_shows_its_summary_and_sections_and_keeps_text_as_text():
    record, volume, _ = read_result(Path(__file__).parents[1] / "io" / "format_1.h5")
    record = replace(
        record,
        provenance=replace(record.provenance, name=f"{MARKUP}\udcff.h5"),
        calibration=replace(record.calibration, warnings=(MARKUP,)),
    )
    fragment = FragmentParser(ctvp.Result(record, volume)._repr_html_())
    assert "script" not in fragment.tags and fragment.tags.count("img") == 2
    assert f"{MARKUP}\\udcff.h5" in fragment.text and fragment.text.count(MARKUP) == 2
    assert "column 5.750" in fragment.text
    assert "img" not in FragmentParser(ctvp.Result(record, None)._repr_html_()).tags
