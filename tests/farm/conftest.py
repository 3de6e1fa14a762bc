import pytest

from pdes.farm.execution.local_cluster import local_cluster


@pytest.fixture(scope="package")
def client():
    with local_cluster(2) as client:
        yield client
