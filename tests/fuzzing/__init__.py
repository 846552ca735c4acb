"""Seeded fuzzing: any file gives a result or an `InputError`.

tests/test_fuzzing.py tries a few inputs on each of `TARGETS`, and bench/fuzz.py as many as there is time for.
A further target is one more function in targets.py.
"""
