import subprocess
import sys

import pytest

from tests.traffic import little_truck, save

INCIDENT_FIELDS = (
    "event_type id state rule severity detectors file channel start end detected timestamp "
    "can_id pgn source destination spns count message evidence grounds version"
)


@pytest.fixture(scope="module")
def attacked(demo, tmp_path_factory):
    return save(demo.traffic, tmp_path_factory.mktemp("logs") / "attacked.log")


@pytest.fixture
def clean(tmp_path):
    return save(little_truck(5), tmp_path / "clean.log")


def test_json_has_each_incident_once_and_ends_with_the_summary(canguard, attacked, demo):
    outcome = canguard("scan", attacked, "--json")
    *found, summary = outcome.events
    assert outcome.status == 1
    assert {" ".join(incident) for incident in found} == {INCIDENT_FIELDS}
    assert {incident["state"] for incident in found} == {"closed"}
    assert len({incident["id"] for incident in found}) == len(found) == summary["alerts"] + summary["notices"]
    assert (summary["event_type"], summary["file"], summary["frames"]) == ("summary", str(attacked), len(demo.traffic))


def test_a_clean_log_exits_with_0_and_says_what_it_could_not_read(canguard, clean):
    clean.write_text(clean.read_text().replace("\n", "\njunk\n", 1))
    outcome = canguard("scan", clean)
    assert outcome.status == 0
    assert "no alert" in outcome.out
    assert "1 record unreadable" in outcome.out
    assert "line 2" in outcome.err


def test_a_bad_file_does_not_keep_the_others_from_being_scanned(canguard, clean, tmp_path):
    outcome = canguard("scan", tmp_path / "missing.log", clean, "--json")
    assert outcome.status == 2
    assert outcome.events[-1]["file"] == str(clean)
    assert "missing.log" in outcome.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--detectors", "perod"], "Did you mean period?"), (["--profile", "none.json"], "none.json"), (["--x"], "--x")],
)
def test_a_mistake_is_one_line_and_status_2(canguard, clean, options, cause):
    outcome = canguard("scan", clean, *options)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert cause in outcome.err


def test_debug_adds_the_traceback(canguard):
    assert "Traceback" in canguard("scan", "missing.log", "--debug").err


def test_a_file_name_cannot_control_the_terminal(canguard, clean):
    assert "\x1b" not in canguard("scan", clean.rename(clean.with_name("\x1b[2J[red].log"))).out


def test_the_demo_tells_what_it_did_and_what_was_found(canguard):
    outcome = canguard("demo")
    assert (outcome.status, outcome.out.count("ALERT")) == (0, 3)


def test_a_log_can_be_piped_in(attacked):
    command = [sys.executable, "-m", "canguard", "scan", "-"]
    done = subprocess.run(command, input=attacked.read_bytes(), capture_output=True, check=False)
    assert (done.returncode, done.stdout.count(b"ALERT")) == (1, 3)


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "canguard", *map(str, arguments)]
    said = subprocess.run(command, capture_output=True, text=True, check=False).stderr
    return {line.rpartition("|")[2].strip() for line in said.splitlines() if line.startswith("import time")}


@pytest.mark.parametrize("words", ["--help", "--version", "scan --help", "scan", "scan x --jobs 0", "watch -x", "sacn"])
def test_help_and_usage_errors_import_nothing_heavy(words):
    assert imported_by(*words.split()) & {"typer", "numpy", "numba", "can", "cantools"} == {"typer"}


def test_a_scan_imports_neither_the_compiler_nor_what_it_does_not_need(attacked):
    imported_by("scan", attacked)  # which converts the built-in DBC
    assert imported_by("scan", attacked) & {"numpy", "numba", "scipy", "can", "cantools", "pydantic"} == {"numpy"}
