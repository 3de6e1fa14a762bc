import pytest
from queueing.support import with_every_feature

from pdes.queueing.build import placement


@pytest.fixture
def every_feature(monkeypatch):
    """Give each kind of node one class with all its parts, which spares compiling many others."""
    monkeypatch.setattr(placement, "features_of", with_every_feature)
