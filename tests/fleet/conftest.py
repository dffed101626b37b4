import pytest

from tests.traffic import CCVS1, bus, little_truck, periodic, save

ATTACKED = bus(little_truck(30), periodic(CCVS1, 0.01, 24, start=18))


@pytest.fixture
def fleet(tmp_path):
    for truck, traffic in [("truck2", little_truck(5)), ("truck10", ATTACKED)]:
        (tmp_path / "fleet" / truck).mkdir(parents=True)
        for name in ("2.log", "10.log"):
            save(traffic, tmp_path / "fleet" / truck / name)
    return tmp_path / "fleet"
