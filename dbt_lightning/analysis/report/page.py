"""The pieces of a page that opens offline. Plain strings are always escaped; `Html` is markup that is already safe."""

import base64
import hashlib
import html
import io
import math
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from importlib.resources import files

from matplotlib.figure import Figure

from dbt_lightning import __version__


class Html(str):
    """Markup, as opposed to text."""


def escape(value: object) -> Html:
    if isinstance(value, Html):
        return value
    # A file's name that is not UTF-8 arrives with surrogates, which cannot be written.
    return Html(html.escape(str(value).encode(errors="replace").decode()))


def plain(text: str, width: int = 40) -> str:
    """A user's text for a plot: whole, in lines of this width, and never read as mathematics."""
    return textwrap.fill(text.encode(errors="replace").decode(), width).replace("$", r"\$")


def tag(name: str, *content: object, **attributes: object) -> Html:
    """An element. `class_` stands for class, and `aria_label` for aria-label."""
    settings = "".join(f' {key.rstrip("_").replace("_", "-")}="{escape(str(v))}"' for key, v in attributes.items())
    return Html(f"<{name}{settings}>{''.join(map(escape, content))}" + ("" if name == "img" else f"</{name}>"))


def html_table(rows: Sequence[Mapping[str, object]]) -> Html:
    """Rows under the union of their keys. None and NaN read "undefined"."""

    def cell(value: object) -> object:
        if value is None or (isinstance(value, float) and not math.isfinite(value)):
            return tag("span", "undefined", class_="muted", title=getattr(value, "reason", ""))
        return f"{value:.4g}" if isinstance(value, float) else value

    def is_number(value: object) -> bool:
        return bool(re.match(r"[-+<&]?\d|&lt;|undefined|$", re.sub("<[^>]*>", "", escape(cell(value)))))

    columns = list(dict.fromkeys(key for row in rows for key in row))
    kinds = {key: "number" if all(is_number(row.get(key, "")) for row in rows) else "text" for key in columns}
    head = tag("tr", *(tag("th", key, class_=kinds[key]) for key in columns))
    body = (tag("tr", *(tag("td", cell(row.get(key, "")), class_=kinds[key]) for key in columns)) for row in rows)
    return tag("div", tag("table", tag("thead", head), tag("tbody", *body)), class_="scroll")


def html_figure(figure: Figure, caption: str = "", *, photo: bool = False) -> Html:
    """A figure embedded as a PNG or, for a `photo` whose noise would make that large, as a JPEG."""
    kind, buffer = "jpeg" if photo else "png", io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format=kind, bbox_inches="tight", pil_kwargs={"quality": 90} if photo else None)
    return html_image(buffer.getvalue(), kind, caption)


def html_image(data: bytes, kind: str, caption: str) -> Html:
    source = f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
    return tag(
        "figure", tag("img", src=source, alt="" if isinstance(caption, Html) else caption), tag("figcaption", caption)
    )


def html_page(title: str, sections: Mapping[str, object], *, notes: Sequence[str] = (), script: str = "") -> Html:
    """A whole page. Each section is a heading with its content: `Html`, text, or a list of those."""
    body = [tag("h1", title), *(tag("p", note, class_="note") for note in notes)]
    if len(sections) > 3:
        body.append(tag("nav", *(tag("a", heading, href=f"#s{n}") for n, heading in enumerate(sections))))
    for number, (heading, content) in enumerate(sections.items()):
        parts = content if isinstance(content, list | tuple) else [content]
        blocks = (part if isinstance(part, Html) else tag("p", part) for part in parts)
        body.append(tag("section", *[tag("h2", heading)] * bool(heading), *blocks, id=f"s{number}"))
    body.append(tag("footer", f"dbt-lightning {__version__}. Research software, not a medical device."))
    # The browser then runs no script but this one, and fetches nothing.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    return Html(
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        f"{tag('title', title)}<style>{asset('style.css')}</style></head>\n"
        f"{tag('body', *body, tag('script', Html(script)))}</html>\n"
    )


def asset(name: str) -> str:
    return files("dbt_lightning.analysis.report").joinpath(name).read_text(encoding="utf-8")
