"""The bundled example: ten years of simulated losses of a bank that does not exist, and a study of them."""

from pathlib import Path

__all__ = ["EXAMPLE", "STUDY"]

#: The path of the simulated losses, a CSV file.
EXAMPLE = Path(__file__).with_name("simulated_losses.csv")
#: The path of the study that `oprisk demo` runs.
STUDY = EXAMPLE.with_name("study.toml")
