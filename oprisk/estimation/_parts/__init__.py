"""The further parts of the events form: calendar, drift, drivers and same-step dependence.

Each has a module that works on plain arrays. `switches` says which are asked for, `rates` fits those that act on
the rates, each beside the others, and `evidence` decides how much of a part to keep.
"""
