"""The network in per unit: what is connected, its admittances, and its control devices."""
