"""What a setting's value may be. `parse` returns it in canonical form or raises ValueError."""

import functools
import math
import os
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class Rule(Protocol):
    def parse(self, raw: Any) -> Any: ...


class Text:
    def parse(self, raw: Any) -> str:
        if raw is not None and not isinstance(raw, str):
            raise ValueError("it must be text; put it in quotes")
        if "\N{REPLACEMENT CHARACTER}" in (raw or ""):
            raise ValueError("some of its letters cannot be read; save the file as UTF-8")
        return (raw or "").strip()


class FilePath(Text):
    """Made absolute, so that a saved configuration works from any folder."""

    def parse(self, raw: Any) -> str:
        text = super().parse(raw)
        return text and os.path.abspath(os.path.expanduser(text))


class Flag:
    def parse(self, raw: Any) -> bool:
        if str(raw).strip().lower() not in ("true", "1", "false", "0"):
            raise ValueError("it must be true or false")
        return str(raw).strip().lower() in ("true", "1")


class Choice:
    def __init__(self, *options: str) -> None:
        self.options = options

    def parse(self, raw: Any) -> str:
        if not isinstance(raw, str) or raw.strip().lower() not in self.options:
            raise ValueError(f"it must be one of {', '.join(self.options)}")
        return raw.strip().lower()


class Axes:
    def parse(self, raw: Any) -> str:
        words = str(raw).lower().replace(",", " ").replace("+", "").split()
        if sorted(word.removeprefix("-") for word in words) != ["x", "y", "z"]:
            raise ValueError("it must name x, y and z once each, like '-y x z'")
        return " ".join(words)


@functools.cache
def axes_matrix(text: str) -> np.ndarray:
    """Its rows pick the axes that `text` names."""
    rows = [
        np.eye(3)["xyz".index(word[-1])] * (-1 if word[0] == "-" else 1) for word in text.split()
    ]
    return np.array(rows)


def axes_text(matrix: np.ndarray) -> str:
    return " ".join("-" * int(row.sum() < 0) + "xyz"[np.argmax(abs(row))] for row in matrix)


@dataclass(frozen=True)
class Number:
    low: float = -4e9  # as seconds, these span any two clocks and still fit 64-bit nanoseconds
    high: float = 4e9

    def parse(self, raw: Any) -> float:
        try:  # text is welcome: YAML 1.1 reads 1e-3 as text
            value = math.nan if isinstance(raw, bool) else float(raw)
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        if not math.isfinite(value):
            raise ValueError("it takes finite numbers only, with a point for decimals")
        if not self.low <= value <= self.high:
            raise ValueError(f"it must lie between {self.low:g} and {self.high:g}")
        return value


@dataclass(frozen=True)
class Numbers:
    """A list, flat or by rows. An empty one means unset."""

    lengths: tuple[int, ...]
    low: float = Number.low

    def parse(self, raw: Any) -> tuple[float, ...]:
        items = np.array([] if raw is None else raw, object).ravel()
        if len(items) not in (0, *self.lengths):
            wanted = " or ".join(map(str, self.lengths))
            raise ValueError(f"it must be a list of {wanted} numbers, not {len(items)}")
        return tuple(Number(self.low).parse(item) for item in items)


class Pose:
    def parse(self, raw: Any) -> tuple[float, ...]:
        values = Numbers((16,)).parse(raw)
        if values:
            T = np.reshape(values, (4, 4))
            if not np.allclose(T[3], [0, 0, 0, 1]):
                raise ValueError("its last row must be 0, 0, 0, 1; write the matrix row by row")
            R = T[:3, :3]
            if not np.allclose(R @ R.T, np.eye(3), atol=0.01) or np.linalg.det(R) < 0:
                raise ValueError("its upper left 3x3 block is no rotation; check digits and signs")
        return values
