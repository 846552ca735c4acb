"""The HTML report of a run: a first page to sign, sections for the committee, and an appendix for the validator.

`_page.py` puts the sections in order. Each is a function from the run to plain text, tables and plots, or to
None where the run has nothing for it. The first page has no flag, warning code or symbol of the model. A run on
the bundled example, or on any file with its hash, is marked as simulated.
"""

from oprisk.report._page import page
