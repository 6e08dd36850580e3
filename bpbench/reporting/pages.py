"""Self-contained HTML pages. Every value is escaped."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bpbench.version import __version__


def render_page(template: str, **values: Any) -> str:
    """Fill a file of `templates/`, which extends `base.html`."""
    environment = Environment(
        loader=PackageLoader("bpbench.reporting"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    return environment.get_template(template).render(version=__version__, **values)
