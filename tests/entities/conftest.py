import pytest

import jtraffic as jt
from tests import keyed


@pytest.fixture(scope="session")
def shop_trace():
    return jt.read_trace(keyed.shop(), object="path", session="client", group="method")


@pytest.fixture(scope="session")
def shop(shop_trace):
    return keyed.fitted(shop_trace)


@pytest.fixture(scope="session")
def disk_trace():
    return jt.read_trace(keyed.disk(), address="lba")


@pytest.fixture(scope="session")
def disk(disk_trace):
    return keyed.fitted(disk_trace)


@pytest.fixture(scope="session")
def flows():
    return keyed.fitted(jt.read_trace(keyed.packets(), session="flow", columns="size"))
