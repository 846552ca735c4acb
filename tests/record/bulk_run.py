"""A tail-sampled run with petty losses in bulk and a changed case, whose bits every platform must give."""

import hashlib
import json
from pathlib import Path

import oprisk

DIGEST = "c1dae3acc08fbddd"


def bulk_digest():
    """The model has tiers, both kinds of drift, dependence, dispersion, and a source in bulk."""
    model = oprisk.Model.load(Path(__file__).with_name("bulk_model.json"))
    case = oprisk.what_if(model, 45, 0.99, 2048, 1, frequency={"C": 1.5}, insurance=oprisk.Policy(["B"], 400))
    figures = [case.total.to_dict(), oprisk.simulate(model, 45, 3, 1).z.tolist()]
    return hashlib.sha256(json.dumps(figures).encode()).hexdigest()[:16]
