"""Write docs/thresholds.md from the detectors' settings and their docstrings.

uv run tools/list_thresholds.py
"""

import ast
import inspect
import itertools
from pathlib import Path

from canguard.detectors.registry import select_checks

HEAD = """# Thresholds

Change these in the [configuration file](configuration.md#thresholds). `tools/list_thresholds.py` writes this page.

| Key | Default | Meaning |
|---|--:|---|
"""


def meanings(settings: tuple) -> dict[str, str]:
    body = ast.parse(inspect.getsource(type(settings))).body[0].body
    return {
        field.target.id: " ".join(after.value.value.split())
        for field, after in itertools.pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr)
    }


def main() -> None:
    rows = []
    for check in (check for check in select_checks(None) if check.settings):
        for key, default in check.settings._asdict().items():
            shown = str(default).lower() if isinstance(default, bool | str) else f"{default:g}"
            rows.append(f"| `{check.section}.{key}` | {shown} | {meanings(check.settings)[key]} |\n")
    (Path(__file__).parents[1] / "docs/thresholds.md").write_text(HEAD + "".join(dict.fromkeys(rows)))


if __name__ == "__main__":
    main()
