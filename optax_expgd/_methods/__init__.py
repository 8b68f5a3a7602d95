"""The methods that descend to a candidate. `relays.py` says which of them a problem gets."""
