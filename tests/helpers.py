from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
MODELS = ROOT / "models"
EXAMPLES = MODELS / "examples"
FIXTURES = Path(__file__).parent / "fixtures"


def assert_values(result, expected, tolerance=1e-6):
    assert result.status == "optimal"
    for name, value in expected.items():
        np.testing.assert_allclose(
            result[name].to_numpy(), value, rtol=tolerance, atol=tolerance, err_msg=name
        )


LONG_RUN = EXAMPLES / "three_units.memg"
