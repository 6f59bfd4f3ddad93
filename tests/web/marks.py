import pytest

# For rules that are decided before a call reaches the store.
on_one_store = pytest.mark.parametrize("store_url", ["sqlite"], indirect=True)
