"""Text and YAML files as people save them."""

import codecs
import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from mvlivo.errors import ConfigError, MvlivoError
from mvlivo.journal import log, printable

MAX_YAML_BYTES, MAX_YAML_DEPTH = 256_000, 50
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-", "\x1a": "", "\ufeff": ""}
    | dict.fromkeys("\r\v\f\x1c\x1d\x1e\x85\u2028\u2029", "\n")
)


def read_text(path: Path, max_bytes: int, error: type[MvlivoError]) -> str:
    """UTF-8, or UTF-16 or -32. Other bytes are replaced, which does no harm in comments."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as cause:
        raise error(f"Cannot read {path}: {cause.strerror}. Check the path.") from None
    if len(data) > max_bytes:
        raise error(f"{path} is larger than {max_bytes} bytes, the limit. Is it the right file?")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text, data = data.decode(encoding, "replace"), b""
    text = text.replace("\r\n", "\n").translate(_LOOKALIKES)
    return text if text.endswith("\n") else text + "\n"


def read_yaml(path: Path) -> dict[Any, Any]:
    """The file's first document, which must be a mapping."""
    text = read_text(path, MAX_YAML_BYTES, ConfigError)
    document = parse_yaml(text.replace("%YAML:1.0", "", 1), str(path))  # OpenCV's header is no YAML
    if not isinstance(document, dict | None):
        raise ConfigError(
            f"{path} holds no settings: it must be YAML with lines like `key: value`."
        )
    return document or {}


def parse_yaml(text: str, origin: str) -> Any:
    try:
        loader = _Loader("\n".join(map(_untabbed, text.split("\n"))))
        document = loader.get_data() if loader.check_data() else None
        for doubt in (*loader.doubts, *_further_documents(loader)):
            log.warning("%s", printable(f"{origin}: {doubt}"))
        return document
    except (yaml.YAMLError, ValueError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>", ', "at ").split())
        raise ConfigError(f"{origin} is not valid YAML: {cause}") from None


def _further_documents(loader: "_Loader") -> Iterator[str]:
    with contextlib.suppress(yaml.YAMLError):  # it may be an echo that was cut off
        while loader.check_event():
            if isinstance(event := loader.get_event(), yaml.MappingStartEvent):
                line = getattr(event.start_mark, "line", 0) + 1
                yield f"a second document begins in line {line}, and is ignored. Remove the `---`."
                return


def _untabbed(line: str) -> str:
    """YAML refuses tabs even after a value. Those that indent are ambiguous, so they stay."""
    content = line.lstrip()
    return line[: len(line) - len(content)] + content.replace("\t", " ") if content else ""


_MAPPING = "tag:yaml.org,2002:map"


class _Loader(yaml.SafeLoader):
    """Like ROS 2, refuses aliases, with which a small file can swell without bound."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.doubts: list[str] = []  # what may not be read as it was meant
        self._text, self._depth = text, 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise ValueError(f"line {self.line + 1} uses an alias (*name); write the value out.")
        if self._depth == MAX_YAML_DEPTH:
            raise ValueError(f"line {self.line + 1} nests deeper than {MAX_YAML_DEPTH}, the limit.")
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if isinstance(node, yaml.SequenceNode) and node.flow_style:
            self._test_commas(node)
        return node

    def _test_commas(self, node: yaml.SequenceNode) -> None:
        text = self._text[node.start_mark.index : node.end_mark.index]
        groups = re.split(r",\s+", text.strip("[] \n"))
        if groups[1:] and all(re.fullmatch(r"-?\d+(,\d+)?", each) for each in groups):
            where = f"line {node.start_mark.line + 1} has {text:.60}"
            advice = "Write decimals with a point, and a space after each comma."
            if any(re.fullmatch(r"-0,\d+|-?\d+,0\d+", each) for each in groups):
                raise ValueError(f"{where}, with commas for decimals. {advice}")
            if len(groups) < len(node.value):
                self.doubts.append(f"{where}, which is read as {len(node.value)} numbers. {advice}")

    def construct_integer(self, node: yaml.ScalarNode) -> int:
        if not re.fullmatch(r"[-+]?0\d*[1-9]\d*", node.value):
            return self.construct_yaml_int(node)
        self.doubts.append(
            f"{node.value} in line {node.start_mark.line + 1} is read as {int(node.value)}, though "
            "ROS would take it for octal. Leave out the zeros in front."
        )
        return int(node.value)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ValueError(
                    f"{key.value!r} is set again in line {key.start_mark.line + 1}; keep one."
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:opencv-matrix", _Loader.yaml_constructors[_MAPPING])
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
