"""Print the packages of one extra, with those of the extras that it names, as a requirements file."""

import sys
import tomllib
from pathlib import Path

EXTRAS = tomllib.loads(Path("pyproject.toml").read_text())["project"]["optional-dependencies"]


def print_packages(extra: str) -> None:
    for requirement in EXTRAS[extra]:
        if requirement.startswith("oprisk["):
            for named in requirement.removeprefix("oprisk[").removesuffix("]").split(","):
                print_packages(named.strip())
        else:
            print(requirement)


print_packages(sys.argv[1])
