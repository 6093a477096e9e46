"""A short soak. `python tests/soak.py` runs the long one."""

from soak import FAULTS, soak


def test_every_kind_of_fault_ends_in_the_unbroken_catalogue(tmp_path):
    endings = soak(tmp_path, faults=len(FAULTS), seed=0)
    assert {name for name, _ in endings} == {fault.__name__ for fault in FAULTS}
