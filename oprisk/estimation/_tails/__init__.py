"""The default law of amounts: a body from the data, and an average of the tails that the data allow.

`sample`, `families` and `average` find the tails of one sample. `borrowing` lets processes lean on each other,
`tie` holds their sum to the tail of all events together, `pool` joins these, and `laws` stores the result.

The depth of an amount is minus the log of the chance of a larger one. A curve is the log amount at each of `DEPTHS`.

The priors and penalties in these modules are judgements. They were chosen on simulated ledgers of the cases of
bench/tails.py, with other seeds, and with the real ledgers in view. docs/estimation.md lists them, and
docs/evidence.md says how well they do.
"""
