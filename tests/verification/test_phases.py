import numpy as np
import pytest

from optax_expgd._verification import phases
from optax_expgd._verification.phases import Phase

pytestmark = pytest.mark.usefixtures("in_numpy")


@pytest.mark.parametrize(
    ("phase", "reduced", "worth_polishing", "conclusive", "expected"),
    [
        (Phase.DESCENDING, False, True, True, Phase.POLISHING),
        (Phase.DESCENDING, False, False, True, Phase.FINISHED),
        (Phase.DESCENDING, False, False, False, Phase.PERTURBING),
        (Phase.POLISHING, False, False, True, Phase.FINISHED),
        (Phase.POLISHING, False, False, False, Phase.PERTURBING),
        (Phase.RETURNING, False, True, False, Phase.FINISHED),
        (Phase.RETURNING, True, False, False, Phase.PERTURBING),
    ],
)
def test_the_phase_after_a_termination(phase, reduced, worth_polishing, conclusive, expected):
    ended = phases.at_termination(np.int32(phase), reduced)
    assert phases.following(ended, worth_polishing, conclusive) == expected


def test_only_a_perturbation_that_stands_leads_to_the_return():
    assert phases.after_trial(np.int32(Phase.PERTURBING), False) == Phase.RETURNING
    assert phases.after_trial(np.int32(Phase.PERTURBING), True) == Phase.PERTURBING
    assert phases.after_trial(np.int32(Phase.POLISHING), False) == Phase.POLISHING
