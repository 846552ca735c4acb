"""One parametric law by maximum likelihood: a named severity, the noise of the noise form, or a benchmark's law.

`observations` holds the data, `likelihood` scores one family on them, `solution` finds its maximum, and `choice`
compares the families and splices them.
"""
