"""The reference of commands says what the commands do."""

import re
import runpy
from pathlib import Path

import pytest

from canguard.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
OPTION = r"(?<![\w-])--[a-z][a-z-]*[a-z]"


def test_the_page_is_current():
    written = runpy.run_path(str(ROOT / "tools/list_commands.py"))["page"]()
    assert written == PAGE, "run tools/list_commands.py"


@pytest.mark.parametrize("command", COMMANDS)
def test_a_section_has_every_option_of_its_help(canguard, command):
    section = PAGE.split(f"\n## {command}\n")[1].split("\n## ")[0]
    offered = set(re.findall(rf"^  (?:-\w, )?({OPTION})", canguard(command, "--help").out, re.MULTILINE))
    assert offered - set(re.findall(OPTION, section)) == {"--help"}
