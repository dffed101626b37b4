"""Converted DBCs in the user's cache folder."""

import subprocess
import sys

import pytest

from canguard.j1939 import catalogue_cache
from canguard.j1939.catalogue import Catalogue, built_in_dbc
from tests.j1939.test_user_dbc import BODY, ID, message, signal


@pytest.fixture
def folder(tmp_path, monkeypatch):
    Catalogue.load()  # the built-in DBC is now in memory, so entries are the test's own
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return catalogue_cache.cache_folder() / "catalogues"


@pytest.fixture
def load(tmp_path, folder):
    def load(text):
        (tmp_path / "my.dbc").write_text(text, encoding="utf-8")
        return Catalogue.load([tmp_path / "my.dbc"])

    return load


def test_an_entry_gives_exactly_what_the_file_gave(load, monkeypatch):
    signals = signal("Page M", "7|8@0+", "(1.0,0.0)"), signal("Tilt m1", "8|8@1-", unit="°")
    text = built_in_dbc().read_text("utf-8") + message(BODY, "Body", *signals) + f'VAL_ {ID} Tilt -1 "Back";'
    first = load(text)
    monkeypatch.delattr("canguard.j1939.dbc.read_dbc")
    assert repr(load(text).groups) == repr(first.groups)


def test_a_second_run_does_not_import_cantools(folder):
    code = "import sys, canguard.j1939.catalogue as c; c.Catalogue.load(); print('cantools' in sys.modules)"
    assert [subprocess.check_output([sys.executable, "-c", code]).strip() for _ in range(2)] == [b"True", b"False"]


def test_a_changed_file_or_converter_is_read_anew(load, folder, monkeypatch):
    assert [load(message(BODY, name)).find(BODY).name for name in ("Old", "New")] == ["Old", "New"]
    monkeypatch.setattr(catalogue_cache, "_converter_version", lambda: "later")
    load(message(BODY, "New"))
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-9], lambda old: b"\xff" + old, lambda old: old.replace(b"Bo", b"La")]
)
def test_a_damaged_entry_is_replaced(load, folder, damage):
    load(message(BODY, "Body"))
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    entry.write_bytes(damage(whole))
    assert load(message(BODY, "Body")).find(BODY).name == "Body"
    assert entry.read_bytes() == whole


def test_a_folder_that_cannot_be_made_does_no_harm(load, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    assert load(message(BODY, "Body")).find(BODY).name == "Body"


@pytest.mark.parametrize(("limit", "value"), [("MAX_FILES", 3), ("MAX_BYTES", 550)])
def test_the_folder_stays_within_its_limits(load, folder, monkeypatch, limit, value):
    monkeypatch.setattr(catalogue_cache, limit, value)
    for number in range(6):
        load(message(BODY, f"Body{number}"))
    assert len(list(folder.iterdir())) == 3
