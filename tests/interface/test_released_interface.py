"""What a release offered, every later one offers. Add to released/, and never take a line away."""

from surface import released, surface


def test_every_released_name_argument_attribute_key_and_flag_is_still_there(tmp_path, monkeypatch):
    pinned = released()
    assert {("oprisk.fit()", "1:t_star=None"), ("oprisk.fit()", "severity=None")} <= pinned
    monkeypatch.chdir(tmp_path)
    assert sorted(pinned - surface()) == []
