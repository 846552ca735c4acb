"""Which couplings exist, and their windows, in either form.

`search` selects them step by step, `regression` is its tool, and `confounders` are the patterns in time that
could pass for a coupling.
"""
