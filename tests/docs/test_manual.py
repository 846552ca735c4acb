"""The manual's examples run, its links lead somewhere, and its reference is whole."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import oprisk
from oprisk.cli import main
from oprisk.data import EXAMPLE

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```", re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(EXAMPLE, "losses.csv")
    names = {}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)\n", code)):
            Path(name[1]).write_text(code)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "oprisk"
                cli(*arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_every_page_name_command_and_warning_code_is_listed():
    readme, reference = PAGES[0].read_text(), (ROOT / "docs/reference.md").read_text()
    assert not [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme]
    assert not [name for name in oprisk.__all__ if not re.search(rf"`{name}[(`]", reference)]
    assert not [name for name in main.commands if f"`oprisk {name}" not in reference]
    source = "".join(path.read_text() for path in Path(oprisk.__file__).parent.rglob("*.py"))
    manual = "".join(page.read_text() for page in PAGES)
    assert not [
        code for code in re.findall(r'OpriskWarning\(\s*"(\w+)"', source) if f"`{code}`" not in manual
    ]
