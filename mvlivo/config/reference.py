"""The table of settings in docs/configuration.md.

python -m mvlivo.config.reference docs/configuration.md
"""

import sys
from pathlib import Path

from mvlivo.config.rules import Choice, Number
from mvlivo.config.schema import Config, Setting, settings

_HEAD = "| Key | Default | Allowed | Meaning |\n|---|---|---|---|\n"


def with_table(page: str) -> str:
    """The page, with the table at its end made anew."""
    return page.partition("| Key |")[0] + _HEAD + "".join(map(_row, settings(Config())))


def _row(setting: Setting) -> str:
    rule, allowed = setting.rule, ""
    if isinstance(rule, Choice):
        allowed = ", ".join(f"`{option}`" for option in rule.options)
    elif isinstance(rule, Number) and rule.high < Number.high:
        allowed = f"{rule.low:g} to {rule.high:g}"
    value = str(setting.value).lower() if isinstance(setting.value, bool) else setting.value
    default = "unset" if value in ((), "") else f"`{value}`"
    return f"| `{setting.key}` | {default} | {allowed} | {setting.description} |\n"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_table(path.read_text("utf-8")), "utf-8")
