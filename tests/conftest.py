import os
from pathlib import Path

# The suite runs one worker a core, so numerical libraries get one thread each.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def reference_data():
    folder = os.environ.get("FEDCP_REFERENCE_DATA")
    if not folder:
        pytest.skip("FEDCP_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder)


@pytest.fixture(scope="session")
def fixtures():
    """Files saved in each released format version."""
    return Path(__file__).parent / "fixtures"
