"""Write docs/commands.md from the help of the commands.

uv run tools/list_commands.py
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from canguard.cli import make_app

PAGE = Path(__file__).parents[1] / "docs/commands.md"
HEAD = """# Commands

`tools/list_commands.py` writes this page from `--help`. [Events](events.md) has the exit status and the JSON.
"""


def row(parameter: Any) -> str:
    words = [", ".join(parameter.opts)] if parameter.param_type_name == "option" else []
    usage = " ".join([*words, parameter.metavar or ""]).strip()
    meaning = parameter.help
    if parameter.required and words:
        meaning += " Required."
    if parameter.default is not None and parameter.default is not False:
        meaning += f" Default: `{parameter.default}`."
    if parameter.envvar:
        meaning += f" Environment: `{parameter.envvar}`."
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{usage}`", meaning)) + " |\n"


def table(rows: Iterable[str]) -> str:
    body = "".join(rows)
    return f"\n| Argument | Meaning |\n|---|---|\n{body}" if body else ""


def page() -> str:
    program: Any = typer.main.get_command(make_app())
    commands = program.commands.values()
    uses = Counter(row(option) for command in commands for option in command.params if option.opts[0].startswith("-"))
    shared = [line for line, count in uses.items() if count > 1]
    text = HEAD + table(map(row, program.params))
    for command in commands:
        text += f"\n## {command.name}\n\n{command.help}\n"
        text += table(line for line in map(row, command.params) if line not in shared)
        if names := [f"`{option.opts[0]}`" for option in command.params if row(option) in shared]:
            text += f"\n[Shared](#shared-options): {', '.join(names)}.\n"
    return text + "\n## Shared options\n" + table(shared)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
