"""A checkout by git may convert line ends. That is no difference, and hides none."""

import shutil

import pytest
from test_released import RELEASED
from test_rerun import edit, forge_hashes

import oprisk
from oprisk import _line_ends
from oprisk.data import EXAMPLE
from oprisk.record._manifest import file_hash

ROWS = [b"Date,Process,Amount,Remark"]
ROWS += [
    b'2024-%02d-%02d,IT,%d,"seen\nby %d"' % (1 + k // 9, 1 + 3 * (k % 9), 100 + k * k, k) for k in range(60)
]
LF = b"\n".join([*ROWS, b""])
STUDY = b"""[losses]\r
file = "losses.csv"
[external]\r
file = "others.csv"
[fit]\r
t_star = 0
calendar = false
drift = false
[capital]
steps = 5
trajectories = 100
[analyses]
forecast = false
"""


def to_lf(content):
    return content.replace(b"\r\n", b"\n")


def to_crlf(content):
    return to_lf(content).replace(b"\n", b"\r\n")


def convert(folder, how):
    for path in folder.rglob("*"):
        if path.is_file() and path.suffix != ".xlsx":
            path.write_bytes(how(path.read_bytes()))


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    folder = tmp_path_factory.mktemp("studied")
    for name, content in {"losses.csv": to_crlf(LF), "others.csv": LF, "study.toml": STUDY}.items():
        (folder / name).write_bytes(content)
    run = oprisk.Study(folder / "study.toml").run(interval=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(oprisk.Run, "to_html", lambda _: "<!doctype html>\n<p>A page</p>\n")
        run.save(folder / "run", report=True)
    return folder


@pytest.fixture
def checkout(studied, tmp_path):
    return shutil.copytree(studied, tmp_path / "checkout")


@pytest.mark.parametrize(
    ("how", "named"),
    [(to_lf, "study.toml, the loss file"), (to_crlf, "warnings.csv, study.toml, report.html")],
)
def test_a_converted_study_is_identical_and_its_fit_is_repeated(checkout, cli, how, named):
    convert(checkout, how)
    text = cli("rerun", checkout / "run", checkout / "study.toml").stdout
    assert "The figures agree, and only line ends differ" in text
    assert named in text
    assert "The fit was repeated" in text


@pytest.mark.slow
def test_a_converted_folder_of_release_1_is_identical_and_serves_as_the_previous_run(tmp_path):
    folder = shutil.copytree(RELEASED / "1/run-example", tmp_path / "run")
    shutil.copy(EXAMPLE, tmp_path / "losses.csv")
    convert(tmp_path, to_crlf)
    result = oprisk.rerun(folder, tmp_path / "losses.csv")
    assert result.differences == ()
    assert "The fit was repeated" in str(result)
    run = oprisk.run(oprisk.Model.load(folder / "model.json"), 30, 0.99, 100, previous=folder, forecast=False)
    assert run.movement.start == result.capital.figure


def test_an_edit_is_found_among_converted_line_ends(checkout):
    convert(checkout, to_crlf)
    edits = {"run/capital.csv": b"total", "run/study.toml": b"steps", "losses.csv": b"seen"}
    for name, word in edits.items():
        (checkout / name).write_bytes((checkout / name).read_bytes().replace(word, word.upper(), 1))
    result = oprisk.rerun(checkout / "run", checkout / "losses.csv")
    assert "is not the file of this run" in result.differences[0]
    assert result.differences[-2:] == ("capital.csv was changed", "study.toml was changed")
    assert "summed into steps its losses are this run's" in str(result)
    assert "figures agree" not in str(result)


def test_a_converted_workbook_is_damaged(checkout):
    book = checkout / "run/results.xlsx"
    book.write_bytes(book.read_bytes().replace(b"\n", b"\r\n"))
    assert oprisk.rerun(checkout / "run").differences == ("results.xlsx was changed",)


@pytest.mark.parametrize("how", [to_lf, to_crlf])
@pytest.mark.parametrize(
    "mixed",
    [b"\r\n".join([*ROWS, b""]), to_crlf(LF[:500]) + LF[500:], LF[:27] + to_crlf(LF[27:])],
    ids=["cells", "appended", "header"],
)
def test_the_usual_mixtures_are_known_by_their_one_hash(mixed, how):
    sha256 = file_hash("losses.csv", mixed)
    assert _line_ends.restored(how(mixed), sha256) == mixed
    assert _line_ends.restored(how(mixed)[:-1], sha256) is None


def test_any_mixture_is_known_by_its_second_hash(checkout):
    mixed = LF.replace(b'7"\n', b'7"\r\n')
    hashes = {"sha256": file_hash("", mixed), "formats": {"rules": 2, **_line_ends.record_of(mixed)}}
    edit(checkout / "run/manifest.json", lambda document: document["input"].update(hashes))
    forge_hashes(checkout / "run")
    assert oprisk.rerun(checkout / "run", checkout / "losses.csv").differences == ()


@pytest.mark.parametrize("forged", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(input=[1]), '"input" is malformed'),
        (lambda d: d.update(fit="x"), '"fit" is malformed'),
        (lambda d: d["input"].pop("options"), "not read from a table"),
        (lambda d: d["input"].update(options=[1]), "Give a table"),
        (lambda d: d["input"]["options"].update(source="x"), "unknown key 'source'"),
        (lambda d: d["input"]["options"].update(holidays="days.txt"), "text as its holidays"),
        (lambda d: d["fit"].update(progress=1), "unknown key 'progress'"),
        (lambda d: d["fit"]["external"].pop("sha256"), "lacks sha256"),
    ],
)
def test_a_damaged_manifest_with_its_loss_file_is_bad_input(checkout, cli, change, message, forged):
    path = checkout / "run/manifest.json"
    edit(path, change)
    if forged:
        forge_hashes(checkout / "run")
    assert message in cli("rerun", checkout / "run", checkout / "study.toml", status=2).stderr
