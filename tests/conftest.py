import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and R's reference values, which is not part of the project."""
    if not (SHARED / "data").is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the reference data in {SHARED / 'data'}")
        pytest.skip("the reference data are absent")
    return SHARED / "data"
