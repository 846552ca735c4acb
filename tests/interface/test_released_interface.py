"""What a release offered, every later one offers. Add to released/, and never take a line away."""

from pathlib import Path

from surface import surface


def test_every_released_name_argument_attribute_key_and_flag_is_still_there(tmp_path, monkeypatch):
    files = Path(__file__).parent.glob("released/*")
    lines = [line.split(": ") for file in files for line in file.read_text().splitlines()]
    released = {(owner, item) for owner, items in lines for item in items.split()}
    assert ("oprisk.fit()", "1:t_star=None") in released
    monkeypatch.chdir(tmp_path)
    assert sorted(released - surface()) == []
