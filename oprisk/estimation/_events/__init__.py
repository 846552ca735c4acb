"""The events form, which is the default: how often events occur, and how large they are.

`form` fits all such processes together with their further parts. `process` joins the `counts` of one process to
its `amounts`. The default law of amounts is in `_tails`, and a named one in `_one_law`.
"""
