"""The template that every HTML page extends."""

import jinja2

from protocol.basics.text import printable


def templates(*packages: str) -> jinja2.Environment:
    """These packages' page templates, which extend page.html. All text is escaped."""
    loaders = [jinja2.PackageLoader(name) for name in (*packages, "protocol.basics")]
    return jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
