import json
import os
import re

import pytest
from campaigning import BOX, QUIET, Counted, recorded
from helpers import smooth

from gpsparse import Campaign, emulate, focus

OPTIONS = {"nu": 2.5, "validation": 19}


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    """Line 1 is the header, line 2 a round, then 7 runs of the design and 19 for validation."""
    path = tmp_path_factory.mktemp("checkpoint") / "runs.jsonl"
    with Campaign(*BOX, 45, checkpoint=path, **OPTIONS) as campaign:
        x = campaign.ask()
        campaign.tell(x, smooth(x))
        x = campaign.ask()[:2]
        campaign.tell(x, smooth(x))
    return path.read_text()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def waiting(path):
    with Campaign(*BOX, 45, checkpoint=path, **OPTIONS) as campaign:
        return campaign.ask()


SAVED = {
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n \t\n")).encode(),
    "spaces": lambda text: (text.replace("\n", " \t\n  ")).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "no last newline": lambda text: text.rstrip().encode(),
    "all at once": lambda text: text.rstrip().replace("\n", " \r\n\r\n").encode("utf-8-sig"),
    "killed": lambda text: (text + '{"row": 9, "x": [0.').encode(),
    "killed in a message": lambda text: (text + '{"row": 9, "error": "KeyError: {1}').encode(),
    "power cut": lambda text: text.encode() + bytes(40),
    "a round twice": lambda text: (text + text.splitlines()[1] + "\n").encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_saved_another_way_loses_no_run_and_can_be_added_to(form, text, path):
    path.write_text(text)
    x = waiting(path)
    path.write_bytes(SAVED[form](text))
    with Campaign(*BOX, 45, checkpoint=path, **OPTIONS) as campaign:
        assert campaign.ask().equal(x)
        for point in x[:2]:
            campaign.tell(point, 1)
    assert waiting(path).equal(x[2:])


DAMAGE = [
    (3, r'"y": \[.*\]', '"y": ["high"]'),
    (3, r'"y": \[.*\]', '"y": [high]'),
    (3, r'"y": \[.*\]', '"y": [1, 2]'),
    (4, r'"y": \[.*\]', '"y": 1.5'),
    (4, r'"y": \[.*\]', '"y": []'),
    (4, r'"y": \[.*\]', '"y": [true]'),
    (4, r', "y": \[.*\]', ""),
    (5, r'"row": \d+, ', ""),
    (5, r'"row": \d+', '"row": "two"'),
    (5, r'"row": \d+', '"row": 700'),
    (5, r'"row": \d+', '"row": 5'),
    (6, r'"x": \[', '"x": [0.5, '),
    (6, r'"x": \[[\d.]+', '"x": [0.123'),
    (6, r'"x": \[[\d.]+', '"x": [null'),
    (12, r'"x": \[[\d.]+', '"x": [0.123'),
    (7, r".*", "[1, 2]"),
    (7, r'"y".*', ""),
    (2, r"\[0, 1\]", '[0, "one"]'),
    (2, r"\[0, 1\]", "[3, 1]"),
    (2, r"\[0, 1\]", "[0, 9]"),
    (2, r"\[0, 1\]", "[0]"),
    (2, r"\[\[\[.*\]\]\]", "7"),
    (1, r'"version": \d', '"version": "one"'),
    (1, r', "problem".*', "}"),
    (1, r"\{", ""),
    (31, r'"y": \[.*\]', '"y": [high]'),
    pytest.param(7, r'"y": \[.*\]', f'"y": [{10**400}]', id="huge"),
]


@pytest.mark.parametrize(("number", "pattern", "replacement"), DAMAGE)
def test_a_bad_field_is_named_by_its_line_and_the_file_is_untouched(
    number, pattern, replacement, text, path
):
    lines = text.splitlines()
    lines[number - 1] = re.sub(pattern, replacement, lines[number - 1], count=1)
    # A row that is given twice replaces the earlier one, so that must be the wrong one.
    lines = lines[:5] if replacement == '"row": 5' else lines
    path.write_text(contents := "\n" + "\n".join(lines))
    with pytest.raises(ValueError, match=rf"line {number + 1}\b"):
        emulate(pytest.fail, *BOX, 45, checkpoint=path, progress=False, **OPTIONS)
    assert path.read_text() == contents


def test_a_deleted_run_is_wanted_again_and_an_emptied_file_starts_afresh(text, path):
    lines = text.splitlines()
    path.write_text("\n".join(lines[:4] + lines[5:]))
    assert waiting(path)[0].tolist() == json.loads(lines[4])["x"]
    for remains in ("", "\n", lines[0][:30]):
        path.write_text(remains)
        assert len(waiting(path)) == len(waiting(path)) == 26


def test_a_second_user_is_refused_under_any_name(path, tmp_path):
    (tmp_path / "link").symlink_to(path)
    with Campaign(*BOX, 7, checkpoint=path):
        contents = path.read_bytes()
        for name in (path, tmp_path / "link"):
            with pytest.raises(RuntimeError, match="in use"):
                emulate(smooth, *BOX, 7, checkpoint=name, **QUIET)
        assert path.read_bytes() == contents
    Campaign(*BOX, 7, checkpoint=path).ask()
    emulate(smooth, *BOX, 7, checkpoint=path, **QUIET)


@pytest.mark.parametrize(
    "options", [{}, {"method": "learned"}, {"method": "auto"}, {"focus": focus.above(1.0)}]
)
def test_a_dropped_campaign_gives_up_its_lock_at_once(path, options):
    first = Campaign(*BOX, 40, checkpoint=path, **options).ask()
    with Campaign(*BOX, 40, checkpoint=path, **options) as again:
        assert again.ask().tolist() == first.tolist()


def test_a_simulator_that_fails_in_another_directory(tmp_path, monkeypatch):
    def legacy(x):
        os.chdir("case")
        if len(f.points) == 3:
            raise ArithmeticError("diverged")
        os.chdir("..")
        return smooth(x)

    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    f = Counted(legacy)
    with pytest.warns(RuntimeWarning, match="1 of 12 runs failed"):
        emulate(f, *BOX, 12, checkpoint="runs.jsonl", **QUIET)
    assert len(recorded(tmp_path / "runs.jsonl")) == 11 and not os.listdir(tmp_path / "case")
