"""R's WeightIt, on the calls where entropy balancing makes the two the same."""

import json

import numpy as np
import pytest

from kbalstats import kbal

from support import ROOT

PEERS = json.loads((ROOT / "tests" / "reference" / "peers.json").read_text())


@pytest.mark.parametrize("name", list(PEERS)[:8])
def test_weightit(name, data):
    case, data = PEERS[name], data.assign(works=(data.re78 > 0).astype(int))
    found = eval(case["call"], {"kbal": kbal, "data": data})
    np.testing.assert_allclose(found.params, case["params"], rtol=1e-5)
    # Our residuals are made out of sample, so the errors run a little larger.
    assert (found.bse / case["bse"]).between(0.9, 1.3).all()
