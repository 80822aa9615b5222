import pytest

from tests.checks.models import fit
from tests.models import ar2_model


@pytest.fixture(scope="package")
def gdp():
    model = ar2_model("beta")
    return model, fit(model, 4000)
