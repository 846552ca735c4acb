"""The manual as a site: `sphinx-build -W docs build/site`. The API pages are written here, from each `__all__`."""

import importlib
import inspect
from pathlib import Path

import oprisk

project = html_title = "oprisk"
release = oprisk.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "sphinx_click"]
html_theme = "furo"
html_show_copyright = False
nitpicky = True
default_role = "literal"
smartquotes = False  # they would turn the two hyphens of a flag into a dash

myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 300
nb_output_stderr = "remove"  # Python repeats there the warnings that each result shows

autodoc_typehints = "none"
autosummary_generate = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

# Each page has what these modules export.
API_PAGES = {
    "Studies and runs": ("study", "job", "record"),
    "Losses": ("reading", "history", "data"),
    "Fitting": ("estimation", "diagnostics"),
    "Capital": ("risk", "insurance"),
    "Validation": ("validation", "lda"),
    "Basel": ("basel",),
    "Plots": ("plots",),
    "Models and simulation": ("model", "simulation"),
    "Laws": ("noise",),
    "The paper": ("paper", "equations"),
    "Errors": ("errors",),
}


def _exported(stages: tuple[str, ...]) -> dict[str, object]:
    """By the shortest name. Functions come first, and the records within results last."""
    names = {}
    for module in (importlib.import_module(f"oprisk.{stage}") for stage in stages):
        for name in module.__all__:
            value = getattr(module, name)
            at_top = callable(value) and getattr(oprisk, name, None) is value
            names[f"oprisk.{name}" if at_top else f"{module.__name__}.{name}"] = value
    return dict(sorted(names.items(), key=lambda item: (item[0].count("."), not inspect.isfunction(item[1]))))


def _has_entry(name: str, attribute: object) -> bool:
    """Our methods and properties have. A class's docstring describes its fields."""
    function = attribute.fget if isinstance(attribute, property) else attribute
    return (
        not name.startswith("_")
        and inspect.isroutine(function)
        and str(getattr(function, "__module__", "")).startswith("oprisk")
    )


def _entry(name: str, value: object) -> str:
    if inspect.isfunction(value):
        return f".. autofunction:: {name}\n"
    if not inspect.isclass(value):
        return f".. autodata:: {name}\n   :no-value:\n"
    members = [member for member, attribute in inspect.getmembers(value) if _has_entry(member, attribute)]
    listed = f"   :members: {', '.join(members)}\n" if members else ""
    return f".. autoclass:: {name}\n{listed}"


def _write_api(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("*.rst"):
        stale.unlink()
    for number, (title, stages) in enumerate(API_PAGES.items()):
        entries = [_entry(name, value) for name, value in _exported(stages).items()]
        page = "\n".join([title, "=" * len(title), "", *entries])
        (folder / f"{number:02}-{stages[0]}.rst").write_text(page, encoding="utf-8")


_write_api(Path(__file__).with_name("api"))
