"""The ranking of the worst scans, and the commands that show their faults."""

import re
import shlex
import subprocess
from dataclasses import replace
from html import unescape

import pytest
from PIL import Image

import hpcsep
from hpcsep.model.records import ScanRecord, UnitRecord
from hpcsep.report.inspection.lines import faults
from hpcsep.report.text import shell_line
from hpcsep.report.worst import MOST_ROWS, WorstScans
from tests import support
from tests.report.reporting import table

pytestmark = pytest.mark.slow


def scan_of_19_feeds(number, changes=None):
    healthy = UnitRecord(0, lost_share={"fixed cut": 0.12}, tsys_k=[60.0], noise_ratio=[1.1], fit_chi2=1.2)
    units = [replace(healthy, feed=feed, **(changes or {}).get(feed, {})) for feed in range(1, 20)]
    return ScanRecord("raw.hd5", "scan.h5", 1, number, "", "", 59000.0 + number, 60, 3000, 50, units, 0, "comap")


def ranked(records):
    worst = WorstScans()
    for record in records:
        worst.add(record)
    return [(grade.record.scan, grade.feed, grade.worst_in, grade.score > 1) for grade in worst.items]


def test_one_dead_feed_of_19_ranks_above_all_that_gave_data():
    changes = {}, {7: {"failure": "it is dead"}}, {3: {"fit_chi2": 90.0}}
    rows = ranked(scan_of_19_feeds(number, each) for number, each in enumerate(changes, 1))
    assert rows == [(2, 7, "failed", True), (3, 3, "fit", True), (1, 1, "Tsys", False)]


def test_feeds_that_are_dead_all_season_hide_no_other_fault():
    changes = [{1 + number % 6: {"failure": "it is dead"}} for number in range(400)]
    changes[-1][12] = {"noise_ratio": [1.6]}
    rows = ranked(scan_of_19_feeds(number, each) for number, each in enumerate(changes))
    assert len(rows) == MOST_ROWS and rows[-1] == (399, 12, "noise", True)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"tsys_k": [70.0]}, "Tsys reaches 70 K"),
        ({"weather_k": 2.0}, "weather varies by 2 K"),
        ({"fit_chi2": 3.0}, "chi-square of 3"),
        ({"noise_ratio": [2.0]}, "noise is 2 times"),
        ({"converged": False}, "did not converge"),
        ({"fallback": "it added noise"}, "subtracted: it added noise"),
        ({"doubt": "it follows the sky"}, "wrong: it follows the sky"),
    ],
)
def test_inspect_tells_of_whatever_the_report_ranks_by(change, words):
    record = scan_of_19_feeds(1, {11: change})
    assert [(feed, is_fault) for _, feed, _, is_fault in ranked([record])] == [(11, True)]
    (told,) = faults([], [record])[2:]
    assert told.startswith("  feed 11, scan 1:") and words in told


def test_a_shell_gets_the_very_words_of_a_command():
    words = ["a b", "it's $(x) `y` !", "<b>é & co", "line\nbreak\\'", "junk\udcff"]
    line = shell_line(["printf", "%s|", *words])
    printed = subprocess.run(["bash", "-c", line], capture_output=True, check=True).stdout
    assert line.isprintable() and printed.decode(errors="surrogateescape").split("|")[:-1] == words


@pytest.mark.parametrize(
    ("fault", "feed", "words"), [("failed: dead", 1, "it is dead"), ("Tsys", 3, "Tsys reaches 14")]
)
def test_the_pages_command_can_be_pasted_and_shows_the_fault(troubled, tmp_path, fault, feed, words):
    commands = re.findall('data-command="(.*?)"', troubled.page)
    row, command = next(
        pair for pair in zip(table(troubled.page, "worst-scans"), commands, strict=True) if pair[0][3] == fault
    )
    program, *arguments = shlex.split(unescape(command))
    printed = support.hpcsep(*arguments, cwd=tmp_path).stdout
    assert (program, row[2]) == ("hpcsep", feed) and re.search(f"feed {feed}, scan {row[1]:.0f}: .*{words}", printed)
    (picture,) = tmp_path.iterdir()
    assert printed.strip().endswith(f"(scan {row[1]:.0f}, feed {feed})") and Image.open(picture).width > 1000


def test_inspect_draws_the_faulty_feed_unasked(troubled, tmp_path):
    text = hpcsep.inspect(troubled.made.level1[1], scan=2, plot=tmp_path / "scan.svg", progress=False)
    assert text.endswith("(scan 2, feed 3)") and "Tsys reaches" in (tmp_path / "scan.svg").read_text()
