import hashlib
import json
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


def with_fresh_digests(folder):
    """So that only the arithmetic can tell."""
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"] = {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest() for name in manifest["files"]
    }
    (folder / "manifest.json").write_text(json.dumps(manifest))
    return folder


def alter_proof(folder, name, change):
    with np.load(folder / "proof.npz") as stored:
        arrays = dict(stored)
    np.savez(folder / "proof.npz", **arrays | {name: change(arrays[name])})
