"""Load and wind profiles, read from CSV files as spreadsheets save them."""

from opfd.simulation.profile.reader import Profile, Series, read_profile

__all__ = ["Profile", "Series", "read_profile"]
