"""The HTML templates of this package, which escape all text. Each is compiled once."""

import jinja2

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("ctvp.report", ""), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
