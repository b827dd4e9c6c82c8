"""The HTML fragment by which a notebook displays a result."""

from __future__ import annotations

import jinja2

from ctvp.io.record import Record
from ctvp.io.result_file import Volume
from ctvp.report.page import render_sections
from ctvp.report.summary import format_summary

# The classes stop the notebook's MathJax from typesetting any text between dollar signs.
_TEMPLATE = """<div class="tex2jax_ignore mathjax_ignore">
<pre style="white-space: pre-wrap"><b>ctvp result for {{ scan_name }}</b>
{{ summary }}</pre>
<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: start">
{% for title, url in images.items() %}
<figure style="margin: 0"><figcaption>{{ title }}</figcaption>
<img src="{{ url }}" alt="{{ title }}" style="width: 320px; max-height: 480px; object-fit: contain"></figure>
{% endfor %}
</div>
</div>"""


def render_fragment(record: Record, volume: Volume | None) -> str:
    """Return the summary with its warnings and notes as escaped text, and the sections of `volume` if there is one."""
    fragment = jinja2.Template(_TEMPLATE, autoescape=True).render(
        scan_name=record.provenance.name,
        summary=format_summary(record, include_diagnostics=True),
        images={} if volume is None else render_sections(record, volume)["images"],
    )
    return fragment.encode(errors="backslashreplace").decode()  # a file name may hold undecodable bytes
