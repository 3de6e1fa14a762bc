"""Each combination of features is a class to compile, so the tests here share a few.

A test gets one class with all the parts for each kind of node, unless it is marked `own_classes`.
Those so marked mostly interpret. With PDES_OWN_CLASSES=1 every test gets the classes that a user
would, which takes many minutes to compile.
"""

import os

import pytest
from queueing.support import with_every_feature

from pdes.queueing.build import placement


@pytest.fixture(autouse=True)
def _shared_classes(request, monkeypatch):
    if not (request.node.get_closest_marker("own_classes") or os.environ.get("PDES_OWN_CLASSES")):
        monkeypatch.setattr(placement, "features_of", with_every_feature)
