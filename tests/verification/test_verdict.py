"""From the signs to the finding, and from that to the verdict."""

import numpy as np
import pytest

from optax_expgd import Status
from optax_expgd._verification import findings, verdict
from optax_expgd._verification.findings import Finding, Sign, is_minimum
from optax_expgd._verification.verdict import Stop

pytestmark = pytest.mark.usefixtures("in_numpy")


@pytest.mark.parametrize("finding", Finding)
def test_a_saved_finding_has_signs_that_give_it_again(finding):
    assert findings.decide(findings.signs_for(np.int32(finding))) == finding


def test_only_a_flat_direction_or_a_corner_leaves_a_minimum():
    qualifiers = Sign.LEAST_VIOLATION, Sign.COARSE, Sign.EDGE  # These mean nothing alone.
    harmless = {sign for sign in Sign if is_minimum(findings.decide(np.int32(sign)))}
    assert harmless == {Sign.SINGULAR, Sign.FLAT, Sign.SOFT, Sign.CORNER, *qualifiers}


@pytest.mark.parametrize(
    ("stop", "finding", "status", "has_errors", "has_derivative"),
    [
        (Stop.ENDED, Finding.MINIMUM, Status.CONVERGED, True, True),
        (Stop.ENDED, Finding.SINGULAR, Status.CONVERGED, True, True),
        (Stop.ENDED, Finding.SADDLE, Status.STALLED, False, False),
        (Stop.ENDED, Finding.INFEASIBLE, Status.INFEASIBLE, False, False),
        (Stop.ENDED, Finding.UNDEFINED, Status.NONFINITE, False, False),
        (Stop.TOLERANCE, Finding.MINIMUM, Status.CONVERGED, True, True),
        (Stop.TOLERANCE, Finding.NOT_STATIONARY, Status.CONVERGED, False, True),
        (Stop.ABOVE_TOLERANCE, Finding.MINIMUM, Status.STALLED, False, True),
        (Stop.MAX_STEPS, Finding.UNTESTED, Status.MAX_STEPS, False, True),
        (Stop.NONFINITE, Finding.UNTESTED, Status.NONFINITE, False, False),
    ],
)
def test_all_follows_from_the_stop_and_the_finding(
    stop, finding, status, has_errors, has_derivative
):
    found = verdict.reach(np.int32(stop), np.int32(finding))
    assert (found.status, found.success) == (status, status == Status.CONVERGED)
    assert (found.has_errors, found.has_derivative) == (has_errors, has_derivative)
