"""Elements of the page. They form a tree, so a user's text can never turn into markup."""

import base64
import io
from collections.abc import Mapping
from xml.etree.ElementTree import Element, tostring

from PIL import Image

from mvlivo.journal import printable
from mvlivo.results.report.style import STYLE
from mvlivo.version import __version__

Child = Element | str | None
_SPELLED = {
    "lidar": "LiDAR",
    "imu": "IMU",
    "ba": "bundle adjustment",
    "ate": "ATE",
    "cpu": "CPU",
    "mb": "(MB)",
}
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def tag(name: str, /, *children: Child, **attributes: object) -> Element:
    """`name` may end in classes, as "p.note". Underscores in attributes stand for hyphens."""
    name, *classes = name.split(".")
    element = Element(name, {"class": " ".join(classes)} if classes else {})
    for key, value in attributes.items():
        text = f"{value:.1f}" if isinstance(value, float) else str(value)
        element.set(key.replace("_", "-"), printable(text))
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif child and len(element):
            element[-1].tail = (element[-1].tail or "") + printable(child)
        elif child:
            element.text = (element.text or "") + printable(child)
    return element


def document(kind: str, name: str, *sections: Element) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", name="generator", content=f"mvlivo {__version__}"),
        tag("link", rel="icon", href="data:,"),  # or a browser asks a server for one
        tag("title", f"{name}: mvlivo {kind}"),
        tag("style", STYLE),
    )
    body = tag("body", tag("h1", f"mvlivo {kind}: {name}"), *sections)
    text = tostring(tag("html", head, body, lang="en"), "unicode", method="html")
    return f"<!doctype html>\n{text}\n"


def section(title: str, *children: Child) -> Element:
    return tag("section", tag("h2", title), *children, id=title.lower().replace(" ", "-"))


def note(text: str) -> Element:
    return tag("p.note", text)


def picture(image: Image.Image, description: str) -> Element:
    jpeg = io.BytesIO()
    image.save(jpeg, "jpeg", quality=85, subsampling=0)  # lone dots keep their colour
    source = "data:image/jpeg;base64," + base64.b64encode(jpeg.getvalue()).decode()
    element = tag("img", alt=description, width=image.width, height=image.height)
    element.set("src", source)
    return element


def table(rows: Mapping[str, object]) -> Element:
    return tag(
        "table",
        *(
            tag("tr", tag("th", name, scope="row"), tag("td", shown(value)))
            for name, value in rows.items()
        ),
    )


def shown(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(shown, value)) or "none"
    return "none" if value is None else str(value)


def in_words(key: str) -> str:
    """A snake_case key as a label, with its unit in brackets."""
    *words, last = key.split("_")
    if words and last in ("m", "s", "ms", "deg"):
        last = f"({last})"
    text = " ".join(_SPELLED.get(word, word) for word in (*words, last))
    return text[:1].upper() + text[1:]
