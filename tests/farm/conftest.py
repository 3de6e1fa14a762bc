import pytest

from pdes.farm.execution.executors import local_cluster


@pytest.fixture(scope="package")
def client():
    with local_cluster(2) as client:
        yield client
