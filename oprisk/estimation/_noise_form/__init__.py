"""The noise form, in which eq. 1 gives a step's loss. It is the paper's model, and was release 1's default.

`process` fits one process by likelihood. `by_classes` puts the paper's estimator in its place.
"""
