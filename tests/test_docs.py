"""The manual keeps up with the product."""

import re
from pathlib import Path

import pytest

from canguard.detectors.registry import select_checks

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), *sorted((ROOT / "firmware_notes").glob("*.md"))]


def test_every_rule_is_described_and_no_other():
    pages = "".join(page.read_text() for page in (ROOT / "docs/rules").glob("*.md"))
    described = set(re.findall(r"^## `?([a-z]+\.[a-z_]+)`?$", pages, re.MULTILINE))
    assert described == {rule.name for check in select_checks(None) for rule in check.rules}


def test_every_threshold_is_listed_with_its_default():
    page = (ROOT / "docs/thresholds.md").read_text()
    for check in select_checks(None):
        for key, default in (check.settings._asdict() if check.settings else {}).items():
            shown = str(default).lower() if isinstance(default, bool | str) else f"{default:g}"
            assert f"| `{check.section}.{key}` | {shown} |" in page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_to_sections_find_their_heading(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)", page.read_text(encoding="utf-8"))
    assert [(name, anchor) for name, anchor in links if anchor not in anchors(page.parent / (name or page.name))] == []


def test_the_readme_leads_to_every_page():
    indexes = [ROOT / "README.md", ROOT / "docs/rules/README.md"]
    linked = {page.parent / target for page in indexes for target in re.findall(r"\]\(([^)#]+)", page.read_text())}
    assert set((ROOT / "docs").rglob("*.md")) - linked == set()


def test_the_example_of_the_simulator_injects_what_it_asks_for():
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/evaluation.md").read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(example, names)
    assert [label.frames for label in names["tampered"].labels] == [100]
