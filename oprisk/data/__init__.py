"""The bundled example: ten years of simulated losses of a bank that does not exist, and a study of them."""

from pathlib import Path

EXAMPLE = Path(__file__).with_name("simulated_losses.csv")
STUDY = EXAMPLE.with_name("study.toml")
