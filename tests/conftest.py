import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["interpreted", "fused"])
def either_kernel(request, monkeypatch):
    monkeypatch.setenv("CLSOLVERS_KERNELS", request.param)


@pytest.fixture
def gpu_form(monkeypatch):
    """One lane a work-item, interleaved rows and real work-groups, as on a GPU."""
    monkeypatch.setenv("CLSOLVERS_LANES", "1")
