"""State estimation by weighted least squares, with tests for bad data and for observability."""
