"""Expert, study and model files as editors save them: each is read, or the line and the cause are named."""

import json

import pytest

import oprisk

EXPERT = """step = "day"
note = "Zürich,\xa0in\u200bMarch"

[process."Card fraud"]
rate = 12.5
mean = 40_000
"""


def saved(folder, content, name="expert.toml"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        *(
            EXPERT.replace("\n", "\r\n").encode(code)
            for code in ("utf-16", "utf-16-be", "utf-16-le", "utf-32")
        ),
        EXPERT.replace(" = ", "\xa0=\u202f").replace("\n\n", "\n\xa0\n"),
        EXPERT.replace("rate", "\u200brate").replace("[process", "\ufeff[process"),
    ],
    ids=range(6),
)
def test_what_has_one_meaning_is_read_and_text_stays_as_it_is(tmp_path, content):
    study = oprisk.Study(saved(tmp_path, content))
    assert study._inputs.tables == oprisk.Study(saved(tmp_path, EXPERT))._inputs.tables
    assert study._inputs.tables["note"] == "Zürich,\xa0in\u200bMarch"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("note = \u201cAgreed\u201d", "typographic quote"),
        ('note = "Agreed\u201d', "typographic quote"),
        ("[process.\u201eIT\u201c]", "typographic quote"),
        ("theta = \u20135", "typographic dash"),
        ("p = 1e\u22123", "typographic dash"),
        ('file = "C:\\data\\losses.csv"', "forward slashes"),
        ('file = "C:\\Users\\me.csv"', "forward slashes"),
        ('previous = "runs\\"', "forward slashes"),
        *(
            (f"cap = {x}", "point for decimals")
            for x in ("0,5", "1,500,000", "1.500.000", "1\xa0500", "1'500", ".5")
        ),
        ("cap = 1\u2019500", "point for decimals"),
        ("amount = [5, 10,000]", "point for decimals"),
        ("quantile = { level = 0,99, amount = 5 }", "point for decimals"),
        ("p = 5%", "as a share"),
        ("cap = 50m", "amount in quotes"),
        ("cap = €500", "without its currency"),
        ("as_of = 31.12.2024", "year, month and day"),
        ("as_of = 2024-02-30", "no such date"),
        ("forbid = True", "small letters"),
        ("severity = lognormal", "straight quotes"),
        ("cap =", "value is missing"),
        ("[process.Card fraud]", "name with spaces"),
        ("rate = 3", "given twice"),
        ('note = "open', "Close the quote"),
        ("note = 'open", "never closed"),
        ("amount = [1, 2", "within brackets"),
        ("\x1a", "invisible character U+001A"),
        ("cap: 5", "key = value"),
    ],
    ids=ascii,
)
def test_a_slip_is_named_with_its_line(tmp_path, line, cause):
    with pytest.raises(oprisk.InputError, match=r"expert\.toml, line 7: ") as refusal:
        oprisk.expert_model(saved(tmp_path, EXPERT + line))
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (EXPERT.encode("cp1252", "ignore"), "line 2: the byte 0xFC .* Windows code page"),
        (EXPERT.encode("utf-16")[:-1], "line 6: .* cut short"),
        (b"{\\rtf1\\ansi step", "is rich text"),
        (b"PK\x03\x04", "is a Word or Excel file"),
        (b'[losses]\nfile = "data\\new.csv"', "control character.* forward slashes"),
        (b"note = " + b"9" * 5000, "thousands of digits"),
    ],
    ids=range(6),
)
def test_what_could_only_be_guessed_is_refused(tmp_path, content, message):
    with pytest.raises(oprisk.InputError, match=message):
        oprisk.Study(saved(tmp_path, content))


def test_a_model_is_read_in_any_unicode_and_in_no_code_page(tmp_path):
    model = oprisk.paper.model().replace(names=["Zürich", *"abcd"])
    text = json.dumps(model.to_dict(), ensure_ascii=False)
    for code in ("utf-8-sig", "utf-16", "utf-16-be"):
        assert oprisk.Model.load(saved(tmp_path, text.encode(code), "model.json")) == model
    with pytest.raises(oprisk.InputError, match=r"line 1: .* Windows code page"):
        oprisk.Model.load(saved(tmp_path, text.encode("cp1252"), "model.json"))
