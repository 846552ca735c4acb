"""The top-level keys of the one format that expert files and studies share. An expert file has only the first."""

EXPERT_KEYS = ("step", "all", "process", "coupling", "scenario", "note")
STUDY_KEYS = (
    "report",
    "losses",
    "external",
    "driver",
    "fit",
    "insurance",
    "capital",
    "stress",
    "basel",
    "analyses",
)
