"""The bundled files: ten years of simulated losses of a made-up bank, a study of them, and the schema of the JSON."""

from pathlib import Path

__all__ = ["EXAMPLE", "SCHEMA", "STUDY"]

#: The path of the simulated losses, a CSV file.
EXAMPLE = Path(__file__).with_name("simulated_losses.csv")
#: The path of the study that `oprisk demo` runs.
STUDY = EXAMPLE.with_name("study.toml")
#: The path of the JSON Schema of all that `--json` prints, and of a run folder's results.json.
SCHEMA = EXAMPLE.with_name("schema.json")
