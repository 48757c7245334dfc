from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

STORES = Path(__file__).parents[2] / "shared" / "stores"


@pytest.fixture(scope="session")
def stores():
    if not STORES.is_dir():
        pytest.skip("the folder of real stores is absent")
    return STORES
