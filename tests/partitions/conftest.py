import pytest

from pyro_trafo.partitions import rules


@pytest.fixture
def small_samples(monkeypatch):
    """Small tables would otherwise be sampled whole."""
    monkeypatch.setattr(rules, "SAMPLE_ROWS", 60)
    monkeypatch.setattr(rules, "TAIL_RESPONSES", 5)
