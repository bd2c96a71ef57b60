"""Load and wind profiles, read from CSV files as spreadsheets save them."""

from opfd.harness.profile.reader import Profile, Series, read_profile

__all__ = ["Profile", "Series", "read_profile"]
