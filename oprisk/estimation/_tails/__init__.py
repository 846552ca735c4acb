"""The default law of amounts: a body from the data, and an average of the tails that the data allow.

`sample`, `families` and `average` find the tails of one sample. `borrowing` lets processes lean on each other,
`tie` holds their sum to the tail of all events together, and `pool` joins these. A curve is the log amount at
each of `DEPTHS`. docs/tails.md gives the method and its evidence.
"""
